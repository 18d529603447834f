"""The readers of stored runs and priors. Whatever its format, a file comes out of them as if it were written today."""
