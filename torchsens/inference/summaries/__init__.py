"""The data of a fit, and the statistics by which they are compared with the model."""
