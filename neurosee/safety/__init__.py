"""Zones and the shield: all that a loaded filter needs. Nothing here imports torch."""
