"""Logs of real systems, as people save them."""
