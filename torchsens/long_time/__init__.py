"""The long-time average. `long_run` is the driver, and reads from top to bottom."""
