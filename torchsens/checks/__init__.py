"""Check an answer against a plain run: a loop over the model that shares none of its machinery."""
