"""The pilots of a long-time average: they find the stationary law, and how long it remembers."""
