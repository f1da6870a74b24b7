"""The golden ratio's fractional part. Its multiples spread evenly mod 1, and match no period."""

GOLDEN = (5**0.5 - 1) / 2
