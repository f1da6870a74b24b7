"""Loops that run a program. They know nothing of springs, weights or levels."""
