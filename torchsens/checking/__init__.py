"""Hold an answer against a plain loop over the user's own functions."""
