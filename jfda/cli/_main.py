"""Run one command, and turn whatever goes wrong into one line."""

import argparse
import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Sequence

from jfda.cli._options import UsageError, parse
from jfda.cli._terminal import showing_progress
from jfda.cli._wording import printable, with_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `jfda` command and return its exit status. This changes JAX's configuration."""
    path = None
    try:
        options = parse(argv)
        path = options.file and str(options.file)
        with warnings.catch_warnings(), showing_progress():
            say_once = functools.cache(lambda text: _say("warning", with_flags(text, path)))
            warnings.showwarning = lambda text, *_, **__: say_once(str(text))
            lines = _report(options)
        report, encoding = "\n".join(map(printable, lines)), sys.stdout.encoding or "utf-8"
        print(report.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except SystemExit:  # after --help or --version
        return 0
    except UsageError as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        _say("error", _describe(error, path))
        return 1
    return 0


def _report(options: argparse.Namespace) -> list[str]:
    # Imported late: help and usage errors need none of this.
    import jax

    from jfda import FitWarning
    from jfda.cli import _run

    warnings.simplefilter("default", FitWarning)
    jax.config.update("jax_enable_x64", not options.float32)
    return _run.run(options)


def _describe(error: Exception, path: str | None) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return (
            "out of memory. Try --float32, --stream for a .npy file, or a smaller --basis or --grid"
        )
    if isinstance(error, ValueError | TypeError):
        return with_flags(str(error), path)
    if isinstance(error, OSError | ImportError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}"


def _say(kind: str, message: object) -> None:
    with contextlib.suppress(OSError):
        print(f"jfda: {kind}:", *map(printable, str(message).split()), file=sys.stderr)
