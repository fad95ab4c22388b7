"""Messages as bytes: MessagePack, with raw arrays as extension types. Nothing in them is code."""

import re
import struct
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import msgpack
import numpy as np

from protocol import messages, service
from protocol.messages import MAX_MESSAGE_BYTES, VERSION, Message
from protocol.readers import reader_for

MAX_ITEMS = 2**22  # in one list or map
MAX_AXES = 8

_DTYPES = {1: np.dtype("<f8"), 2: np.dtype("<i8"), 3: np.dtype("?")}
_CODES = {"f": 1, "i": 2, "u": 2, "b": 3}
_HEADS = [struct.Struct(f"<{1 + axes}Q") for axes in range(MAX_AXES + 1)]
_KINDS = {
    re.sub(r"(?<=.)(?=[A-Z])", "_", kind.__name__).lower(): kind
    for module in (messages, service)
    for kind in vars(module).values()
    if isinstance(kind, type) and issubclass(kind, Message) and is_dataclass(kind)
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


class ProtocolError(Exception):
    """The peer sent something that is no valid message."""


class VersionError(ProtocolError):
    def __init__(self, theirs: int) -> None:
        super().__init__(
            f"it speaks protocol version {theirs}, and this side version {VERSION}; "
            "install the same release of Betalink on both"
        )


class EncodingError(Exception):
    """We were about to send something that the wire cannot carry."""


def encode(message: Message) -> bytes:
    data = pack({"v": VERSION, "type": _NAMES[type(message)], **vars(message)})
    if len(data) > MAX_MESSAGE_BYTES:
        raise EncodingError(f"a message of {len(data):,} bytes passes the limit of 256 MiB")
    return data


def decode(data: bytes) -> Message:
    """Any bytes give a valid message or a ProtocolError."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise ProtocolError("the message is too large")
    body = _unpack(data)
    if type(body) is not dict or type(body.get("v")) is not int:
        raise ProtocolError("the message is not a map with a version")
    if body["v"] != VERSION:
        raise VersionError(body["v"])
    name = body.get("type")
    if type(name) is not str or name not in _KINDS:
        raise ProtocolError("the message's type is unknown")
    message: Message = _read(_KINDS[name], body)
    return message


def pack(value: Any) -> bytes:
    """Plain data, arrays and dataclasses as bytes."""
    try:
        # A solver's complaint may quote a file name that is not UTF-8.
        data: bytes = msgpack.packb(value, default=_simplify, unicode_errors="backslashreplace")
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise EncodingError(str(error)) from None
    return data


def unpack(data: bytes | bytearray, kind: Any) -> Any:
    """What `pack` made, checked to be of the type `kind`."""
    return _read(kind, _unpack(data))


def _read(kind: Any, value: Any) -> Any:
    try:
        return reader_for(kind)(value)
    except ValueError as error:
        raise ProtocolError(str(error)) from None


def _unpack(data: bytes | bytearray) -> Any:
    most = min(len(data), MAX_ITEMS)
    try:
        return msgpack.unpackb(
            data, ext_hook=_array, strict_map_key=False, max_array_len=most, max_map_len=most
        )
    except (ValueError, TypeError, KeyError, IndexError, OverflowError, struct.error) as error:
        raise ProtocolError(f"the message is malformed ({type(error).__name__})") from None


def _simplify(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        code = _CODES.get(value.dtype.kind)
        if code is None or value.ndim > MAX_AXES:
            return value.tolist()
        head = _HEADS[value.ndim].pack(value.ndim, *value.shape)
        return msgpack.ExtType(code, head + np.asarray(value, _DTYPES[code]).tobytes())
    if hasattr(type(value), "__dataclass_fields__"):
        return vars(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{value!r:.60} is not plain data")


def _array(code: int, data: bytes) -> Any:
    head = _HEADS[int.from_bytes(data[:8], "little")]
    shape = head.unpack_from(data)[1:]
    # The copy is aligned and writable, as numerical code expects.
    return np.frombuffer(data, _DTYPES[code], offset=head.size).reshape(shape).copy()
