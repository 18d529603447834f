"""Plain NumPy as a CasADi graph, and that graph on batches of points and of sets."""
