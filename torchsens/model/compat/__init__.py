"""Workarounds for torch's own limits. Each file gives its reason."""
