"""Priors and Lipschitz bounds from data."""
