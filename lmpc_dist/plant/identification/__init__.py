"""A linear model from logs of inputs and outputs, taken in open or in closed loop."""
