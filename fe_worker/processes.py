"""Ties a worker process to the solver processes that it starts, so that all end together."""

import os
import signal
import sys
from contextlib import suppress

if sys.platform == "win32":
    import ctypes

    def lead_family() -> None:
        """Join a job object, whose members Windows ends when this process drops its handle."""
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, with JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE.
        limits = (ctypes.c_uint32 * (36 if sys.maxsize > 2**32 else 28))()
        limits[4] = 0x2000
        kernel.SetInformationJobObject(job, 9, limits, ctypes.sizeof(limits))
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(kernel.GetCurrentProcess()))

    def kill_family(worker: int) -> None:
        """Nothing is left to do once the worker has ended."""

else:

    def lead_family() -> None:
        """Start a process group, which can be ended as one even after this process has died."""
        os.setsid()

    def kill_family(worker: int) -> None:
        with suppress(OSError):
            os.killpg(worker, signal.SIGKILL)
