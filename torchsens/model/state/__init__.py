"""The state of a model: its layout, its starts and its domain."""
