"""Sampling to a tolerance: the loop, the error budget, batches, processes and checkpoints."""
