"""Smoothing of counts and proportions."""
