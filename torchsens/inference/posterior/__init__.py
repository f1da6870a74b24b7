"""The errors, draws and predictions of a fit whose search has converged."""
