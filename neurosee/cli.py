"""The path by which installed `neurosee` scripts, and copies of train.py, start the command."""

from neurosee.api.cli import main

__all__ = ["main"]
