"""What a fit varies, its priors, and the coordinates in which it is searched."""
