"""Find a stiff linear part, and test whether exponential steps suit it."""
