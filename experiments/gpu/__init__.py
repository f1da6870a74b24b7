"""The verdict on a GPU: whether the answers are right there, and how fast they come."""
