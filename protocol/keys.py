"""CURVE key files. Each holds a secret key and the public key of the driver that it belongs to."""

import os
import struct
import sys
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from protocol.errors import InputError
from protocol.text import read_text

FORMAT = 1


@dataclass(frozen=True)
class Key:
    secret: str = field(repr=False)  # in Z85, as ZeroMQ writes keys
    driver: str

    @property
    def public(self) -> str:
        return zmq.curve_public(self.secret.encode()).decode()

    @staticmethod
    def generate(driver: "Key | None" = None) -> "Key":
        """A key for joining `driver`; without one, a driver's own."""
        public, secret = zmq.curve_keypair()
        return Key(secret.decode(), driver.public if driver else public.decode())


def default_folder() -> Path:
    return Path(os.environ.get("BETALINK_KEYS") or Path.home() / ".betalink" / "keys")


def is_key(text: object) -> bool:
    try:
        return isinstance(text, str) and len(z85.decode(text)) == 32
    except (ValueError, KeyError, struct.error):
        return False


def write_private(path: Path, text: str) -> None:
    """Make a file that only its owner can read from the first moment. It must not exist."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(descriptor, "w", encoding="utf-8") as file:
        file.write(text)


def write_key(path: Path, key: Key) -> None:
    lines = ["# A Betalink key. Keep it secret.", f"format = {FORMAT}"]
    write_private(
        path, "\n".join([*lines, f"secret = '{key.secret}'", f"driver = '{key.driver}'\n"])
    )


def read_key(path: Path) -> Key:
    if not os.path.isfile(path):
        raise InputError(
            f"there is no key file {path}. TCP always needs keys: make them with `betalink keys` "
            "on the driver's machine, and copy worker.key or client.key to the others"
        )
    if sys.platform != "win32" and path.stat().st_mode & 0o077:
        raise InputError(f"other users have access to {path}; mend that with: chmod 600 {path}")
    try:
        table = tomllib.loads(read_text(path, 4096))
    except tomllib.TOMLDecodeError:
        table = {}
    if table.get("format") != FORMAT or not all(is_key(table.get(k)) for k in ("secret", "driver")):
        raise InputError(f"{path} is not a key file of format {FORMAT}; copy it again")
    return Key(table["secret"], table["driver"])
