"""Starts a pool for one study."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from protocol.cores import MAX_WORKERS, usable_cores
from protocol.errors import InputError
from protocol.model import ModelSpec
from reliability_server.evaluation.model import Model
from reliability_server.pool.files import StudyFolder
from reliability_server.pool.links import Link
from reliability_server.pool.pool import Pool
from reliability_server.pool.pooled_model import PooledModel
from reliability_server.pool.router import Router
from reliability_server.pool.settings import PoolSettings
from reliability_server.progress import Progress


@contextmanager
def open_model(
    spec: ModelSpec, folder: Path, settings: PoolSettings, progress: Progress
) -> Iterator[Model]:
    """The model, once its first worker has set it up. `folder` is the study's."""
    folder = folder.absolute()
    workspace = settings.results and settings.results.absolute() / "work"
    with Pool(_link(spec, settings)) as pool:
        if settings.listen is not None:
            progress.say(f"Listening for workers at {pool.link.door}.")
        with closing(PooledModel(pool, progress, settings.table)) as model:
            model.open(spec, StudyFolder(folder, spec.table), folder, workspace)
            yield model


def local_count(workers: int | None, threads: int) -> int:
    if workers is not None and not 0 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be between 0 and {MAX_WORKERS:,}")
    return max(1, usable_cores() // threads) if workers is None else workers


def _link(spec: ModelSpec, settings: PoolSettings) -> Link:
    table = settings.table
    count = local_count(settings.workers, table.threads)
    return Router(count, table, settings.listen, settings.keys, backend=spec.table.get("backend"))
