"""Find where a model jumps, or has a slope that autograd would miss."""
