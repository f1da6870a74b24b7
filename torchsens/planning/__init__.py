"""From a model to a plan. `planner` chooses the estimator, for every call."""
