"""Hold an answer against a plain run, which shares none of its machinery."""
