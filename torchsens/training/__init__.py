"""What stands behind `expectation`: its two passes, and the plans that it reuses."""
