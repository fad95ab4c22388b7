"""A small program that runs a worker's solver, and ends whatever the solver leaves behind.

It reads a request from each line of its input, and answers with a line. Its input closes however
the worker ends, even by SIGKILL; it then ends the solver too. It uses the standard library alone.
"""

import ctypes
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

_PR_SET_CHILD_SUBREAPER = 36


def end_tree(solver: "subprocess.Popen[bytes]") -> None:
    if sys.platform == "win32":
        if solver.poll() is None:
            subprocess.run(["taskkill", "/T", "/F", "/PID", str(solver.pid)], capture_output=True)
    else:
        with suppress(OSError):
            os.killpg(solver.pid, signal.SIGKILL)


def end_strays() -> None:
    """On Linux, descendants that left the solver's group have become this process's children."""
    deadline = time.monotonic() + 10  # another user's process cannot be ended
    while sys.platform == "linux" and time.monotonic() < deadline:
        try:
            os.waitpid(-1, os.WNOHANG)
        except ChildProcessError:
            return
        for status in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError, IndexError):
                if int(status.read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                    os.kill(int(status.parent.name), signal.SIGKILL)


def run(request: dict[str, Any], events: "queue.SimpleQueue[Any]") -> dict[str, Any] | None:
    """The answer, or None if the worker has gone."""
    try:
        with (
            open(request["stdin"], "rb") as stdin,
            open(request["stdout"], "wb") as stdout,
            open(request["stderr"], "wb") as stderr,
        ):
            solver = subprocess.Popen(
                request["arguments"],
                cwd=request["folder"],
                env=os.environ | request["environment"],
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
    except (OSError, ValueError) as error:
        return {"error": str(error)}
    waiter = threading.Thread(target=lambda: events.put({"status": solver.wait()}))
    waiter.start()
    try:
        answer: dict[str, Any] | None = events.get(timeout=request["timeout"])
    except queue.Empty:
        answer = {"timeout": True}
    end_tree(solver)
    waiter.join()
    end_strays()
    if answer is None or ("timeout" in answer and events.get() is None):
        shutil.rmtree(request["folder"], ignore_errors=True)
        return None
    return answer


def main() -> None:
    events: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(ValueError):  # half a line, from a worker that was killed
            for line in sys.stdin.buffer:
                events.put(json.loads(line))
        events.put(None)

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: events.put(None))
    threading.Thread(target=listen, daemon=True).start()
    with suppress(OSError):
        while (request := events.get()) and (answer := run(request, events)):
            print(json.dumps(answer), flush=True)
    os._exit(0)  # the listener may still hold the input


if __name__ == "__main__":
    main()
