"""The user's model, observable and starting points, checked once and made into pure functions."""
