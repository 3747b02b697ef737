"""Compiled programs on the disk, so that a new process need not trace or compile them.

JAX's own cache is keyed on the lowered program, so it still traces, and it takes global settings.
An entry here is a serialised executable under a checksum. Whatever goes wrong costs a compilation.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import stat
import sys
import types
import zlib
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jfda._core.runtime.files import replacing

#: The entries that were used longest ago are deleted to keep the store below this.
MOST_BYTES = 2**28
#: The key covers the code of these packages. A program that holds any other's is not stored.
_KNOWN_CODE = "jfda", "jax", "jaxlib", "numpy", "builtins", "copyreg"
#: JAX's settings with these words change no program.
_HARMLESS = "cache", "log", "traceback"
_DIGEST_BYTES = 32


def folder() -> Path | None:
    """Where programs are kept, or None if that is turned off or the place is not private."""
    off = os.environ.get("JFDA_CACHE", "").lower() in ("0", "off", "false", "no")
    if off or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        path = _parent() / "jfda"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the latter when there is no home folder
        return None


def _parent() -> Path:
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if chosen and "://" not in chosen:  # JAX also takes a bucket
        return Path(chosen)
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(os.environ.get(name, "")):
            return Path(os.environ[name])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(status: os.stat_result) -> bool:
    """Whoever can write an entry can run code as this user."""
    if not hasattr(os, "getuid"):  # on Windows a user's profile is private
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def entry(signature: Any, device: Any) -> Path | None:
    """The file for the program with this signature, or None if it cannot have one."""
    if (place := folder()) is None:
        return None
    settings = [
        (name, str(value))
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _HARMLESS)
    ]
    target = device.id, device.device_kind, device.client.platform_version
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    text = io.BytesIO()
    try:
        _KeyPickler(text).dump((_installation(), target, flags, settings, signature))
    except Exception:
        return None
    return place / f"{hashlib.sha256(text.getvalue()).hexdigest()}.program"


class _KeyPickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # without a memo, equal values give equal bytes

    def reducer_override(self, value: Any) -> Any:
        code = value if isinstance(value, type | types.FunctionType) else type(value)
        if code.__module__.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{code} may change unseen")
        return NotImplemented


@functools.cache
def _installation() -> tuple[Any, ...]:
    """jfda's source, the libraries that compile it, and the processor that runs it."""
    package, source = Path(__file__).parents[2], hashlib.sha256()
    names = [
        os.path.join(parent, name)
        for parent, _, files in os.walk(package)
        for name in files
        if name.endswith(".py")
    ]
    if not names:
        raise FileNotFoundError("jfda's source cannot be read")
    for name in sorted(names):
        with open(name, "rb") as file:
            source.update(file.read())
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return source.hexdigest(), versions, _processor()


def _processor() -> list[Any]:
    features = getattr(np._core._multiarray_umath, "__cpu_features__", {})  # type: ignore[attr-defined,unused-ignore]
    found = [platform.machine(), sorted(name for name in features if features[name])]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        found.append(next((line for line in file if line.startswith(("flags", "Features"))), ""))
    return found


def load(path: Path, device: Any) -> Any:
    """The program in this file, or None if there is no sound one."""
    try:
        with path.open("rb") as file:
            digest, body = file.read(_DIGEST_BYTES), file.read()
            if not _is_private(os.fstat(file.fileno())) or digest != _digest(path, body):
                return None
        code, arguments, results = pickle.loads(zlib.decompress(body))
        if b"lapack_" in code:
            _link_lapack()
        program = serialize_executable.deserialize_and_load(
            code, arguments, results, backend=device.client, execution_devices=[device]
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program


def _digest(path: Path, body: bytes) -> bytes:
    """The name counts too, so that a file under another program's name is damaged."""
    return hashlib.sha256(path.name.encode() + body).digest()


@functools.cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK when it first lowers a call to it. A call before that is a crash."""
    factorise = jax.jit(jax.lax.linalg.cholesky, static_argnames="symmetrize_input")  # noqa: TID251
    factorise.lower(jax.ShapeDtypeStruct((2, 2), np.float32), symmetrize_input=False)


def save(path: Path, program: Any) -> None:
    """Keep a program if that can be done, and make room for it."""
    with contextlib.suppress(Exception):
        body = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        with replacing(path, mode=0o600, durable=False) as file:
            file.write(_digest(path, body) + body)
        _trim(path.parent)


def _trim(place: Path) -> None:
    """Temporary files count too, since a process that is killed leaves its own behind."""
    found = [(e.stat(), e.path) for e in os.scandir(place) if ".program" in e.name]
    excess = sum(status.st_size for status, _ in found) - MOST_BYTES
    for status, name in sorted(found, key=lambda pair: pair[0].st_mtime):
        if excess <= 0:
            return
        excess -= status.st_size
        Path(name).unlink(missing_ok=True)
