"""How the four networks learn. Their targets are computed without torch."""
