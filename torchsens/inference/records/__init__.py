"""Read the user's recorded series."""
