"""A finished design, and its saved form."""
