"""Bring paths to the stationary law, and measure their autocorrelation time."""
