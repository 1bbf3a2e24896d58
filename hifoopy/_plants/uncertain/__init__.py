"""The kind of plant that has uncertain dynamics."""
