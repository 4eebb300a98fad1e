"""What the user describes, and the checked, scaled plant that the solvers work on."""
