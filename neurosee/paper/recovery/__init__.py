"""The learned solver with a recovery policy that is trained through the model."""
