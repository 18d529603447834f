"""The proofs, with `sets` and `guard`. It checks what it is given, and searches for nothing."""
