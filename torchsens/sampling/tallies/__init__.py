"""Samples, summed in forms that merge, and the errors that those give."""
