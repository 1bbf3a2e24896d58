"""Design and analysis for uncertain plants."""
