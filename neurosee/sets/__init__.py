"""Sets and their arithmetic: intervals, zonotopes, polytopes, ellipsoids and Taylor models."""
