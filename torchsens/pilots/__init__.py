"""Short runs that choose settings. Each returns plain data, which is shared and checkpointed."""
