"""Chromium, driven over a pipe by its DevTools protocol. It can resolve no host."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from itertools import count

from tests.support import require

FLAGS = [
    "--headless",
    "--no-sandbox",  # which root cannot use
    "--disable-gpu",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
]


class Tab:
    def __init__(self, process):
        self._process, self._numbers, self._buffer, self._session = process, count(1), b"", {}
        self._events = []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Network", "Log", "Runtime"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        message = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (reply := self._read()).get("id") != message["id"]:
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def open(self, path):
        """Load a file. Gives the addresses that it asked for, and the browser's complaints."""
        self.value("0")
        self._events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self._said("Page.loadEventFired"):
            self._read()
        self.value("new Promise(done => setTimeout(done, 50))")
        asked = [event["request"]["url"] for event in self._said("Network.requestWillBeSent")]
        complaints = self._said("Log.entryAdded", "Runtime.exceptionThrown")
        return [url for url in asked if not url.startswith("data:")], complaints

    def value(self, script):
        found = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def _said(self, *methods):
        return [event["params"] for event in self._events if event.get("method") in methods]

    def _read(self):
        while b"\0" not in self._buffer:
            data = self._process.stdout.read(2**20)
            assert data, "Chromium ended"
            self._buffer += data
        text, _, self._buffer = self._buffer.partition(b"\0")
        self._events.append(json.loads(text))
        return self._events[-1]


@contextmanager
def browser(profile):
    require(os.name == "posix" and shutil.which("chromium"), "Chromium")
    # It reads descriptor 3 and writes to 4.
    command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*command, *FLAGS, f"--user-data-dir={profile}"], **pipes) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()
