"""Text files as people save them."""

import codecs
import re
import unicodedata
from pathlib import Path

from protocol.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = re.compile(r"[\udc80-\udcff]+")


def encoding_of(data: bytes) -> str:
    """The encoding that the bytes mark or betray; Windows-1252 where they are not UTF-8."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4:
        return "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes) -> str:
    """Text with `\\n` line ends and composed accents. Raises UnicodeDecodeError."""
    encoding = encoding_of(data)
    if encoding in ("cp1252", "utf-8-sig"):
        # Two editors may have saved the file in turn, so what is valid UTF-8 is read as such.
        text = _STRAY_BYTES.sub(_as_windows_1252, data.decode(errors="surrogateescape"))
    else:
        text = data.decode(encoding)
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252")


def read_text(path: Path, max_bytes: int) -> str:
    """Read and decode a user's file, or say why not."""
    return text_of(read_bytes(path, max_bytes), path)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read {path}: {cause}; check the path") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB")
    return data


def text_of(data: bytes, path: Path) -> str:
    try:
        return decode(data)
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in a known encoding; save it as UTF-8") from None
