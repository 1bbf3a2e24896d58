"""Kinds of plant, and their closed loops."""
