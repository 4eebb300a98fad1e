"""From the user's description to one checked, scaled, discrete model."""
