"""How a model changes over the horizon."""
