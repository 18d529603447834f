"""What a solver and its zone have to offer, and the way from a zone to an actuator. Nothing here imports torch."""
