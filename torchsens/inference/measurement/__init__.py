"""The statistics of a record and their covariance, for `measure`."""
