"""What every learning method shares: its protocol, starts, validation and risk figures."""
