"""What runs on a Dask worker: an ordinary worker process, and tasks that pass it messages.

The model stays out of Dask's own process, so that a solver can hold the GIL, crash or pass its
time limit without harm to the cluster.
"""

import threading
import weakref
from dataclasses import dataclass

from protocol.messages import VERSION
from reliability_server.pool.router import Router
from reliability_server.pool.settings import PoolTable

_POLL_SECONDS = 0.05


@dataclass
class Ticket:
    """Dask holds this for the driver. When it lets go, even of a killed one, the relay ends."""

    name: str


class _Relay:
    def __init__(self, router: Router) -> None:
        self.router = router
        self.address = b""
        self.greeting: bytes | None = None
        self.abandoned = False
        self.in_use = threading.Lock()

    def close(self) -> None:
        with self.in_use:
            self.router.close()


_relays: dict[str, _Relay] = {}


def start(name: str, version: int, threads: int, backend: object) -> Ticket:
    if version != VERSION:
        raise RuntimeError(
            f"it speaks protocol version {VERSION}, and the driver version {version}"
        )
    _relays[name] = _Relay(Router(1, PoolTable(threads=threads), backend=backend))
    ticket = Ticket(name)
    weakref.finalize(ticket, stop, name)
    return ticket


def stop(*names: str) -> None:
    """Returns at once, since Dask calls it from its event loop."""
    for name in names:
        if relay := _relays.pop(name, None):
            relay.abandoned = True
            threading.Thread(target=relay.close, daemon=True).start()


def exchange(ticket: Ticket, messages: list[bytes]) -> bytes | None:
    """Send the messages and give the reply, or None if the process dies first.

    With no messages, wait for a new process's greeting.
    """
    relay = _relays[ticket.name]
    with relay.in_use:
        return None if relay.abandoned else _exchange(relay, messages)


def _exchange(relay: _Relay, messages: list[bytes]) -> bytes | None:
    """A process that dies is restarted, so the next one's greeting is the sign of its death."""
    router = relay.router
    for data in messages:
        router.send(relay.address, data)
    while not relay.abandoned:
        for address, _, data in router.receive(_POLL_SECONDS):
            if address != relay.address:  # a new process
                relay.address, relay.greeting = address, data
            elif messages:
                return data
        if relay.greeting is not None:
            if messages:
                return None
            greeting, relay.greeting = relay.greeting, None
            return greeting
        router.check()
        if _is_cancelled():
            break
    return None


def _is_cancelled() -> bool:
    """Dask cannot end a task whose driver has gone, and the task's ticket keeps the relay alive."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"
