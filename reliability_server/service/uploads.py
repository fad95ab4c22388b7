"""The files that clients have sent, each under its own digest, so no name of theirs is a path."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

from protocol.errors import InputError
from protocol.messages import MAX_FILE_BYTES
from protocol.service import StudyFile, Upload


class Uploads:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, file: StudyFile) -> Path:
        if not re.fullmatch("[0-9a-f]{64}", file.digest):
            raise InputError("a file's digest is not SHA-256 in hexadecimal")
        return self._folder / (file.digest + "x" * file.executable)

    def take(self, upload: Upload) -> int:
        """How much of the file is here now."""
        path = self.path(upload.file)
        if path.exists():
            return upload.size
        if not upload.offset + len(upload.data) <= upload.size <= MAX_FILE_BYTES:
            raise InputError("a file passes its own size, or the limit of 4 GiB")
        part = path.with_suffix(".part")
        with part.open("ab") as file:
            if file.tell() == upload.offset:
                file.write(upload.data)
            received = file.tell()
        if received < upload.size:
            return received
        if digest_of(part) != upload.file.digest:
            part.unlink()
            raise InputError("a file changed while it was being sent; submit again")
        part.chmod(0o700 if upload.file.executable else 0o600)
        part.replace(path)
        return upload.size


class SubmittedFiles:
    """All that a submitted study can read: nothing else on the service's disk."""

    def __init__(self, uploads: Uploads, files: Mapping[str, StudyFile]) -> None:
        self._paths = {name: uploads.path(file) for name, file in files.items()}

    def missing(self) -> list[str]:
        return [name for name, path in self._paths.items() if not path.exists()]

    def find(self, name: str) -> Path:
        if name not in self._paths:
            raise InputError(f"the file {name} was not submitted; check the path, or add --file")
        return self._paths[name]


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
