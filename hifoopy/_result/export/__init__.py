"""A sampled controller as one C99 file."""
