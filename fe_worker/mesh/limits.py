"""How large a mesh may be."""

from protocol.errors import InputError

MAX_CELLS = 2_000_000
MAX_NODES = 5_000_000
MAX_GROUPS = 10_000
MAX_FILE_BYTES = 512 * 2**20  # with the files that it includes


def require_within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}; use fewer")
