"""The `jfda` command."""

from jfda.cli._main import main

__all__ = ["main"]
