"""Invariant sets of cells."""
