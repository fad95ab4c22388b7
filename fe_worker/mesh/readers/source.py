"""A mesh file's bytes and text."""

from pathlib import Path

from fe_worker.mesh.limits import MAX_FILE_BYTES
from protocol.errors import InputError
from protocol.text import decode, encoding_of


def read_bytes(path: Path, already_read: int = 0) -> bytes:
    try:
        if already_read + path.stat().st_size > MAX_FILE_BYTES:
            limit = MAX_FILE_BYTES // 2**20
            raise InputError(f"the mesh is larger than the limit of {limit} MiB; use fewer cells")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}; check the path") from None


def text_of(data: bytes) -> str:
    try:
        return decode(data)
    except UnicodeDecodeError:
        raise InputError("this is not text in a known encoding; save it as UTF-8") from None


def head_of(data: bytes) -> str:
    """The start of a file that may be text in any encoding, or binary."""
    head = data[:65536]
    return head.decode(encoding_of(head), errors="replace").lstrip("\ufeff").replace("\r", "\n")
