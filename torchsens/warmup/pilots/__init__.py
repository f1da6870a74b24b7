"""Short runs that measure one thing about a model."""
