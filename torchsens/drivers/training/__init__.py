"""The driver of `expectation`."""
