"""Workarounds for the limits of torch and NumPy.

Each file gives its reason, and `tests/model/test_compat.py` fails when one is no longer needed.
"""
