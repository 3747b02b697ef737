"""`repeated_stimulus_glm`."""
