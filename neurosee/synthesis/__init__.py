"""Searches that only propose: gains, terminal sets and the guard's tuning. `proof` checks what they find."""
