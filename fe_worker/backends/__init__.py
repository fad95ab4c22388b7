"""Back ends, found by entry point."""

from importlib.metadata import entry_points

from fe_worker.backends.base import Backend, Context, RunError
from protocol.errors import InputError, suggest

__all__ = ["Backend", "Context", "RunError", "find_backend"]


def find_backend(name: object) -> type[Backend]:
    """The class registered under `name` in the entry-point group `betalink.backends`."""
    found = entry_points(group="betalink.backends")
    if not isinstance(name, str) or name not in found.names:
        cause = "is missing" if name is None else f"{name!r} is unknown"
        raise InputError(f"{cause}; {suggest(str(name), sorted(found.names))}", ("backend",))
    backend: type[Backend] = found[name].load()
    return backend
