"""The three solvers, behind the run that they share."""
