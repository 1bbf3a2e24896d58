"""What a controller really achieves, and what to say of it."""
