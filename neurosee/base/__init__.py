"""Arrays, archives, importing by name, and the config's keys and their parsing."""
