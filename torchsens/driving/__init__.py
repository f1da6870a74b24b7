"""What the drivers of all the calls share: the state of a call, its tuning, and its checks."""
