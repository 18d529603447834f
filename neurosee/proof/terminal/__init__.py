"""The check that a backup is safe for ever from a terminal set."""
