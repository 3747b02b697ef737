"""A progress bar, shown only on a terminal and only once a run proves long."""

import sys
import time

#: Characters in the bar; seconds before it first shows, and between updates.
_WIDTH, _DELAY, _INTERVAL = 30, 1.0, 0.2


class Bar:
    def __init__(self, label: str, total: int | None) -> None:
        self.label, self.total, self.shown = label, total, False
        self.due = time.monotonic() + _DELAY if sys.stderr and sys.stderr.isatty() else float("inf")

    def update(self, rows: int) -> None:
        if time.monotonic() < self.due:
            return
        self.due, self.shown = time.monotonic() + _INTERVAL, True
        text = f"{rows:,} curves"
        if self.total:
            done = "#" * (_WIDTH * rows // self.total)
            text = f"[{done:{_WIDTH}}] {rows:,} of {self.total:,} curves"
        print(f"\r{self.label} {text}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.shown:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
