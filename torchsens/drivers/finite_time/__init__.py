"""The driver of `sensitivity`."""
