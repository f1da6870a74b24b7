"""`calibrate` beside an ensemble Kalman method."""
