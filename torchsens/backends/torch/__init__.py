"""The torch backend, and the rewrites that speed up its traces."""
