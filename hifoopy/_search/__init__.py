"""The search for the best controller."""
