"""Large sparse plants, with a mass matrix that may be singular."""
