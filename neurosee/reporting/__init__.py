"""Measuring and showing. Nothing that is measured here steers training or stopping."""
