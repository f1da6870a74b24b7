"""The driver of `calibrate`: from data and a model to parameters with their covariance."""
