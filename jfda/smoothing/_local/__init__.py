"""`local_polynomial`."""
