"""How often the errors of `calibrate` hold the truth, and its scatter beside the best."""
