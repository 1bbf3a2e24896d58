"""The kind of plant that has delays in continuous time."""
