"""Multilevel Monte Carlo with a change of measure."""
