"""The guard: it passes an action only with a proof of a way home."""
