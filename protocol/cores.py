"""How many workers a machine can carry."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

MAX_WORKERS = 1024  # processes from one command


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                cores = min(cores, math.ceil(quota / period))
    return min(cores, MAX_WORKERS)


def allow_open_files(count: int) -> None:
    """Each worker takes a few, and the usual limit of 256 or 1,024 is only a soft one."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = count + 128 if hard == resource.RLIM_INFINITY else min(count + 128, hard)
        if 0 <= soft < wanted:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
