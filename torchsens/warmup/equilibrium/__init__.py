"""Bring paths to the stationary law, and measure how long they take to forget."""
