"""What the data leave: transition sets and the monitor; the checks and the safe start."""
