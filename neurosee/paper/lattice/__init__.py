"""Tasks on a lattice, for the exact solver and for the networks beside it."""
