"""Tells isolated wrong readings from knocks, and from bounds that are too small.

Leaving data out only widens what is learned, so no proof depends on these. What is at stake is a refutation that is
missed, and `gaps.py` limits that.
"""
