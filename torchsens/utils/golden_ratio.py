"""The golden ratio's fraction. Its multiples spread evenly, and in step with no oscillation."""

GOLDEN = (5**0.5 - 1) / 2
