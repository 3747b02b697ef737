"""A line on standard error that shows a long run is alive. Only a terminal gets it."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

#: Seconds before the line first shows, and between updates.
_DELAY, _INTERVAL = 1.0, 0.25


class _Progress:
    """Stands in for standard error, so that the line gives way to warnings and to other bars."""

    def __init__(self, terminal: TextIO) -> None:
        self.stage, self.done = "starting", threading.Event()
        self._terminal, self._lock = terminal, threading.RLock()
        self._width, self._taken = 0, False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._terminal, name)

    def write(self, text: str) -> int:
        with self._lock:
            self._show("")
            if text:
                self._taken = not text.endswith(("\n", "\033[K"))
            return self._terminal.write(text)

    def tick(self) -> None:
        """A thread runs this, since a compiler or a fit does not return until it has finished."""
        start, wait = time.monotonic(), _DELAY
        with contextlib.suppress(OSError):
            while not self.done.wait(wait):
                self._show(f"jfda: {self.stage}... {time.monotonic() - start:.0f} s")
                wait = _INTERVAL
            self._show("")

    def _show(self, text: str) -> None:
        with self._lock:
            if not self._taken and (text or self._width):
                self._terminal.write(f"\r{text:{self._width}}" + "\r" * (not text))
                self._terminal.flush()
                self._width = len(text)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    progress: Any = _Progress(sys.stderr)
    thread = threading.Thread(target=progress.tick, daemon=True)
    with contextlib.redirect_stderr(progress):
        thread.start()
        try:
            yield
        finally:
            progress.done.set()
            thread.join()


def stage(name: str) -> None:
    """Say what the run is doing now."""
    if isinstance(stream := sys.stderr, _Progress):
        stream.stage = name
