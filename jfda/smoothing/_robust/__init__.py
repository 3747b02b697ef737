"""Smoothing that spikes do not disturb."""
