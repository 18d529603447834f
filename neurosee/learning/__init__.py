"""torch and Lightning, set up so that training leaves the host's process as it found it."""
