"""Where the runs happen, and where they are kept."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from protocol.tables import Table


class PoolTable(Table):
    """How model runs are carried out. Nothing here changes a response."""


@dataclass(frozen=True)
class PoolSettings:
    workers: int | None = None  # local processes; by default one for each usable core
    listen: str | None = None
    dask: Any = None  # an address or a Client
    results: Path | None = None  # the results folder, where there is one
    store: bool = True  # whether to keep runs in that folder, and reuse them
    table: PoolTable = field(default_factory=PoolTable)
