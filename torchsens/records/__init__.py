"""Statistics of a recorded series, with errors that allow for its memory."""
