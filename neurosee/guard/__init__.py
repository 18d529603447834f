"""The safety filter's kernel in C, its binding and its export."""
