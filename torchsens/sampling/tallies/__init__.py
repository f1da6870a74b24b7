"""Sums of samples that can be merged across batches, and the errors that they give."""
