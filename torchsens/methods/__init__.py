"""The public calls: how many paths, which levels, and when to stop."""
