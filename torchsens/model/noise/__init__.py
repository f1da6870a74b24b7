"""The noise of a model, and the draws that a map makes for itself."""
