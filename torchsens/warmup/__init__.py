"""A model in, a plan out: its rates, its step, its equilibrium and its estimator."""
