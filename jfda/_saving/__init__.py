"""Fits and curves as one .npz file: arrays, and a JSON header that says how they fit together."""

from jfda._saving.api import load, save

__all__ = ["load", "save"]
