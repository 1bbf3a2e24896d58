"""Scenarios: the plants to start from, and the worst plants for a given controller."""
