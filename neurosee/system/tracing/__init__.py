"""Plain NumPy as a CasADi graph."""
