"""The controller as it runs, the worlds that it runs in, and the simulator that joins them."""
