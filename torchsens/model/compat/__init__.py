"""What works round torch's own limits. Each file gives its reason."""
