"""How often the errors of `calibrate` hold the truth, and how its scatter compares with the best."""
