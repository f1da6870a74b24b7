"""Workarounds for the limits of torch and NumPy.

Each file gives its reason. For most, `tests/model/test_compat.py` fails once it is not needed.
"""
