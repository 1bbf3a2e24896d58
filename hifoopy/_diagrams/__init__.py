"""Block diagrams as users state them, compiled to plants and one parametrization."""
