"""Comparison with the truth. Nothing here steers training or stopping."""
