"""From programs to statistics: batches, moments, processes and checkpoints."""
