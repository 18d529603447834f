"""Figures, the HTML report, the terminal and wandb."""
