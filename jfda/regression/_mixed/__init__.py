"""`mixed_model`."""
