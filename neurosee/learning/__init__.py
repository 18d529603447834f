"""The four networks, their targets and their training. The targets are computed without torch."""
