"""Construction of a series on patches."""
