"""From roll-outs to the next value function and its risk: pure functions of data."""
