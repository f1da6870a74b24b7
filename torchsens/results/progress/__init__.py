"""The progress bar and TensorBoard."""
