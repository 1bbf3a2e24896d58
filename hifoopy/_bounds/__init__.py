"""What no controller can beat."""
