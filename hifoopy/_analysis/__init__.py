"""The public measures of a given matrix, system or design."""
