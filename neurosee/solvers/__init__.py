"""A folder for each solver. `choice` picks one."""
