"""What stands behind `expectation`: its two passes, and the tuning that it reuses."""
