"""Measurements. Run one as `python -m benchmarks.NAME`; docs/benchmarks.md holds the results."""
