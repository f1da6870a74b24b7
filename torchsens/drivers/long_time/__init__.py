"""The driver of `stationary`."""
