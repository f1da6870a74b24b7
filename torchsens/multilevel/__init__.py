"""Multilevel Monte Carlo with a change of measure. `driver` is the loop over the levels."""
