"""A connection to a driver, for a worker or a service's client. It mends itself when it breaks."""

import re
from enum import Enum, auto
from typing import Self

import zmq

from protocol.errors import InputError
from protocol.keys import Key
from protocol.messages import MAX_MESSAGE_BYTES

_WAIT_MS = 200
_HEARTBEAT_MS = 2_000
_SILENCE_MS = 60_000
_HANDSHAKE_MS = 10_000
_MOST_FAILED_HANDSHAKES = 4


class Change(Enum):
    CONNECTED = auto()
    DISCONNECTED = auto()


def tcp_address(text: str, listening: bool = False) -> str:
    """`tcp://HOST:PORT`, from that or from `HOST:PORT`."""
    found = re.fullmatch(r"(?:tcp://)?([\w.*-]+|\[[\w:.%]+\]):(\d{1,5}|\*)", text.strip(), re.ASCII)
    if not found or (found[2] != "*" and int(found[2]) > 65535):
        raise InputError(
            f"'{text}' is not an address; write tcp://HOST:PORT, as in tcp://node1:5555"
        )
    if not listening and ("*" in found[0] or int(found[2]) == 0):
        raise InputError(f"'{text}' is only for --listen; name the driver's host and its port")
    return f"tcp://{found[1]}:{found[2]}"


class Connection:
    def __init__(self, address: str, key: Key | None) -> None:
        self.address = address
        self.connected = False
        self._failed_handshakes = 0
        self._key_worked = key is None
        self._key = key
        self._open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def renew(self) -> None:
        """Start afresh, so that no reply to anything sent so far can come."""
        self._close()
        self._open()

    def send(self, data: bytes) -> None:
        """Without a connection the data is dropped."""
        try:
            self._socket.send(data)
        except zmq.Again:
            return

    def receive(self) -> bytes | Change | None:
        """The next message or change, if one comes soon. Raises InputError for a wrong key."""
        if not self.connected:
            return self._read_events() if self._monitor.poll(_WAIT_MS) else None
        try:
            return self._socket.recv()
        except zmq.Again:  # nothing comes after a break, so only now need we look for one
            return self._read_events()

    def _open(self) -> None:
        self._context = zmq.Context()
        socket = self._socket = self._context.socket(zmq.DEALER)
        socket.immediate = True  # what was meant for one connection never goes to the next
        socket.rcvhwm = 0  # a full queue would hold up the heartbeats during a long run
        socket.maxmsgsize = MAX_MESSAGE_BYTES + 1024
        socket.ipv6 = "[" in self.address
        socket.sndtimeo, socket.rcvtimeo = 1000, _WAIT_MS
        socket.reconnect_ivl, socket.reconnect_ivl_max = 100, 1000
        socket.handshake_ivl = socket.connect_timeout = _HANDSHAKE_MS
        socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, _SILENCE_MS
        if key := self._key:
            socket.curve_secretkey = key.secret.encode()
            socket.curve_publickey = key.public.encode()
            socket.curve_serverkey = key.driver.encode()
        self._monitor = socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED
        )
        try:
            socket.connect(self.address)
        except zmq.ZMQError as error:
            self._close()
            raise InputError(f"cannot connect to {self.address}: {error.strerror}") from None

    def _close(self) -> None:
        self._socket.disable_monitor()
        self._context.destroy(linger=200 if self.connected else 0)
        self.connected = False

    def _read_events(self) -> Change | None:
        """Only the last change counts: a worker may have been busy through several."""
        change = None
        while self._monitor.poll(0):
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], "little")
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise InputError(
                    f"the driver at {self.address} does not admit this key; "
                    "have one made there with `betalink keys --add NAME`, and --client for a client"
                )
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.connected, self._key_worked, change = True, True, Change.CONNECTED
            elif self.connected:
                self.connected, change = False, Change.DISCONNECTED
            else:
                self._failed_handshakes += 1
        if self._failed_handshakes >= _MOST_FAILED_HANDSHAKES and not self._key_worked:
            raise InputError(
                f"{self.address} breaks off the handshake: the key was made for another driver, "
                "or what listens there is not Betalink. Check the address and the key file"
            )
        return change
