"""The ways in: runs, exploring, training, sweeps, Gymnasium and the command."""
