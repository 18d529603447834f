"""Runs and priors on disk."""
