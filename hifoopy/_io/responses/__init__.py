"""Measured frequency responses, from python-control, files and mappings."""
