"""The paper's learned solver: G and π by worst-case Bellman backups."""
