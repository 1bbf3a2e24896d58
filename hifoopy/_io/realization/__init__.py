"""From the entries of a transfer matrix to state space."""
