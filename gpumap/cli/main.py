"""The entry point: runs a command, and turns what goes wrong into one line and an exit status."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

from gpumap.cli.arguments import parse_arguments
from gpumap.cli.console import discard, lenient_streams, telling_of
from gpumap.errors import DiskError, InputError, PictureError, notify
from gpumap.interrupts import interrupts_kept


class Terminated(KeyboardInterrupt):
    """SIGTERM, which saves the work just as Ctrl-C does."""


def _terminate(*_: object) -> None:
    raise Terminated


def main(words: Sequence[str] | None = None) -> int:
    resumable = ""
    # A job that a script started in the background inherits an ignored SIGINT.
    handlers: dict[int, Any] = {
        signal.SIGTERM: _terminate,
        signal.SIGINT: signal.default_int_handler,
    }
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    # Imports make many objects that all stay. Searching them for garbage, on the way and once more
    # at the exit, would take a second.
    usual_thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        # gpumap has its own threads; BLAS would start one more a core, only to let them spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        words = list(sys.argv[1:] if words is None else words)
        if words[:1] in (["run"], ["extend"]):
            resumable = "; the same command resumes"
        with interrupts_kept():
            arguments = parse_arguments(words)
            from gpumap.cli import commands

            only_prints = arguments.command not in ("run", "extend", "orbit", "periodic")
            with lenient_streams(only_prints), telling_of(getattr(arguments, "repeated_flags", [])):
                status: int = getattr(commands, arguments.command)(arguments) or 0
        return status
    except InputError as error:
        notify(f"error: {error}")
        return 1 if isinstance(error, DiskError) else 2
    except KeyboardInterrupt as interrupt:
        notify(f"stopped{resumable}")
        return 143 if isinstance(interrupt, Terminated) else 130
    except BrokenPipeError:
        discard(sys.stdout)
        return 141
    except PictureError as error:
        notify(f"error: {error}")
        return 1
    except (OSError, MemoryError) as error:
        notify(f"error: {getattr(error, 'strerror', None) or error or 'out of memory'}{resumable}")
        return 1
    finally:
        gc.set_threshold(*usual_thresholds)
        for number, handler in previous.items():
            signal.signal(number, handler)
