"""What a run has decided and sampled, and the files that keep it."""
