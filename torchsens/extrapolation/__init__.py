"""The deterministic limit, by extrapolation from several noise levels."""
