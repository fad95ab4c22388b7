"""Who may connect: the folder of keys, its list of admitted ones, and the check at the door."""

import os
import re
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import zmq
from zmq.utils import z85

from protocol.errors import InputError, suggest
from protocol.keys import Key, is_key, read_key, write_key, write_private
from protocol.text import read_text

ADMITTED = "admitted.txt"
LOCAL_DOMAIN = b"local"  # of the Unix socket, which its folder guards
_HEADING = "# Who may connect: role (worker or client), public key, name.\n"


class Admitted(NamedTuple):
    role: str
    key: str
    name: str


def read_admitted(folder: Path) -> list[Admitted]:
    path = folder / ADMITTED
    lines = read_text(path, 16 * 2**20).splitlines()
    if sys.platform != "win32" and path.stat().st_mode & 0o022:
        raise InputError(f"other users can change {path}; mend that with: chmod 600 {path}")
    entries = []
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words or words[0].startswith("#"):
            continue
        if len(words) != 3 or words[0] not in ("worker", "client") or not is_key(words[1]):
            raise InputError(f"{path}, line {number}: expected worker or client, a key and a name")
        entries.append(Admitted(*words))
    return entries


def make_keys(folder: Path) -> None:
    """A driver's key, with one for its workers and one for a service's clients."""
    if others := [
        name for name in ("worker.key", "client.key", ADMITTED) if (folder / name).exists()
    ]:
        raise InputError(
            f"{folder} has {others[0]} but no driver.key, so its keys are another driver's; "
            "name another folder, or empty this one"
        )
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_key(folder / "driver.key", Key.generate())
    write_private(folder / ADMITTED, _HEADING)
    for role in ("worker", "client"):
        admit(folder, role, role)


def admit(folder: Path, name: str, role: str) -> Path:
    if not re.fullmatch(r"\w[\w.@-]{0,63}", name):
        raise InputError(f"'{name}' cannot name a key; use letters, digits, '-' and '.'")
    entries, path = read_admitted(folder), folder / f"{name}.key"
    if path.exists() or any(entry.name == name for entry in entries):
        raise InputError(f"there is a key named {name} already; choose another name")
    key = Key.generate(read_key(folder / "driver.key"))
    write_key(path, key)
    _write_admitted(folder, [*entries, Admitted(role, key.public, name)])
    return path


def revoke(folder: Path, name: str) -> None:
    entries = read_admitted(folder)
    names = [entry.name for entry in entries]
    if name not in names:
        raise InputError(f"no key named '{name}' is admitted; {suggest(name, names)}")
    _write_admitted(folder, [entry for entry in entries if entry.name != name])


def _write_admitted(folder: Path, entries: list[Admitted]) -> None:
    draft = folder / f".{ADMITTED}.{os.getpid()}"
    write_private(draft, _HEADING + "".join(" ".join(entry) + "\n" for entry in entries))
    draft.replace(folder / ADMITTED)


class Doorkeeper:
    """Answers ZeroMQ's question about each handshake (RFC 27), until the context ends.

    It reads the list each time, so a key can be added or revoked while the driver runs.
    """

    def __init__(self, context: "zmq.Context[Any]", notices: list[str]) -> None:
        self.keys: Path | None = None
        self.local_key: str | None = None
        self._notices = notices
        socket = context.socket(zmq.REP)
        socket.linger = 0
        socket.bind("inproc://zeromq.zap.01")
        threading.Thread(target=self._answer, args=(socket,), daemon=True).start()

    def _answer(self, socket: "zmq.Socket[bytes]") -> None:
        with socket, suppress(zmq.ContextTerminated):
            while True:
                version, request, domain, origin, _, mechanism, *keys = socket.recv_multipart()
                role = "local" if domain == LOCAL_DOMAIN else ""
                if mechanism == b"CURVE":
                    role = self._role_of(z85.encode(keys[0]).decode())
                if not role:
                    self._notices.append(
                        f"Refused a key that is not admitted, from {origin.decode()}."
                    )
                status = b"200" if role else b"400"
                socket.send_multipart([version, request, status, b"", role.encode(), b""])

    def _role_of(self, key: str) -> str:
        if key == self.local_key:
            return "local"
        try:
            entries = read_admitted(self.keys) if self.keys else []
        except (InputError, OSError) as error:
            self._notices.append(f"Nobody can join: {error}")
            return ""
        return next((entry.role for entry in entries if entry.key == key), "")
