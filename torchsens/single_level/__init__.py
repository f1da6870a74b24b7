"""One step size to a finite T."""
