"""The driver of `zero_noise`."""
