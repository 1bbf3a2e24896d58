"""Measures of large sparse descriptor systems, from sparse factorisations and Krylov subspaces."""
