"""Searches and their implicit gradients."""
