"""Drawn plants, driven through drawn histories by the public API alone, before an oracle that knows the truth."""
