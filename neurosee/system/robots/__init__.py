"""A robot's model, from its MJCF or URDF file."""
