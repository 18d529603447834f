"""What the user states: the problem, its models, priors and bounds, and the plant."""
