"""Run a command, and print its seconds and the peak bytes of its largest process.

On Unix a child inherits its parent's peak memory, so this small process starts it.
"""

import os
import subprocess
import sys
import time
from contextlib import suppress


def counted_by_system(process: subprocess.Popen[bytes]) -> int:
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def sampled(process: subprocess.Popen[bytes]) -> int:
    """Where the system tells nothing of a process that has ended, as on Windows."""
    import psutil

    peak = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            first = psutil.Process(process.pid)
            for memory in (one.memory_info() for one in (first, *first.children(recursive=True))):
                peak = max(peak, getattr(memory, "peak_wset", memory.rss))
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.05)
    return peak


if __name__ == "__main__":
    start = time.perf_counter()
    child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
    peak_bytes = counted_by_system(child) if hasattr(os, "wait4") else sampled(child)
    print(time.perf_counter() - start, peak_bytes)
    sys.exit(child.returncode)
