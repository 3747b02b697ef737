"""JAX's configuration for the command: the only place where jfda changes it."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax


def configure(x64: bool) -> None:
    """Set the precision, and keep compiled programs for the next run if there is a place."""
    jax.config.update("jax_enable_x64", x64)
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or cache_folder()
    if folder:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # A full disk or a damaged entry costs only a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def cache_folder() -> Path | None:
    """jfda's folder in the user's cache, or None if it cannot be written."""
    try:
        folder = _user_cache() / "jfda"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private: it holds machine code
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter when there is no home folder
        return None
    return folder


def _user_cache() -> Path:
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(os.environ.get(name, "")):
            return Path(os.environ[name])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
