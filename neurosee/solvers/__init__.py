"""The choice among the solvers, and the zones that they store. The learned ones are in `paper`."""
