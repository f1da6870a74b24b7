"""Move a cloud of parameters toward the data, by regression on simulated summaries."""
