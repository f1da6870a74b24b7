"""The driver of `mlmc`."""
