"""Controllers from Riccati equations, and their reduction, as starts for the search."""
