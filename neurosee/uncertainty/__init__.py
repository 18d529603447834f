"""Priors, Lipschitz bounds, and the transition sets that they and the data allow."""
