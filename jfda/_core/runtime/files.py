"""Writing files so that a failure leaves the earlier ones whole."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike[str], mode: int | None = None, durable: bool = True
) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` only once it is complete.

    It keeps the permissions of an earlier file, and a symbolic link keeps pointing to it, unless a
    `mode` is given. If it is `durable`, it is on the disk by then.
    """
    target, earlier = Path(path), None
    if mode is None:
        target = target.resolve() if target.is_symlink() else target
        earlier = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
        mode = 0o666 if earlier is None else earlier
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if earlier is not None:
                temporary.chmod(earlier)  # the umask may have narrowed it
            yield file
            file.flush()
            if durable:
                os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
