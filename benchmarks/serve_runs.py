"""Answers each run file, a line of JSON, with its kernel time.

See `releases.runner`. With the argument `cpu-time` it needs release 0.3.0 or later.
"""

import gc
import io
import json
import sys
import threading
import time
from contextlib import redirect_stderr
from typing import Any

import gpumap


def _time_the_workers_calls(seconds: list[float]) -> None:
    """Note the CPU time of each kernel call of a run's tiles. Other work on the machine changes
    that far less than the wall time."""
    from gpumap.cpu.machine_code import Kernel

    call = Kernel.__call__

    def timed(*arguments: Any) -> None:
        started = time.thread_time()
        call(*arguments)
        if threading.current_thread() is not threading.main_thread():
            seconds.append(time.thread_time() - started)

    Kernel.__call__ = timed


if __name__ == "__main__":
    calls: list[float] = []
    by_cpu_time = sys.argv[1:] == ["cpu-time"]
    if by_cpu_time:
        _time_the_workers_calls(calls)
    for line in sys.stdin:
        calls.clear()
        with redirect_stderr(io.StringIO()):  # The same notes would come at every turn.
            result = gpumap.run(json.loads(line), backend="cpu", threads=1, progress=False)
        seconds = sum(calls) if by_cpu_time else float(result.attrs["compute_seconds"])
        del result  # Otherwise the next run would find its fields read and fitted.
        gc.collect()
        print(seconds, flush=True)
