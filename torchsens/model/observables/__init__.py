"""A call's observables and statistics, joined into one function for the paths."""
