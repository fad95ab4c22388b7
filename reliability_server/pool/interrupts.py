"""Holds Ctrl-C back, so that it never falls between the arrival of a run and its storing."""

import signal
import threading
from collections.abc import Callable
from types import FrameType


class Interrupts:
    """Within `with`, Ctrl-C takes effect at the next `check`. A second one does so at once."""

    def __init__(self) -> None:
        self._usual: Callable[[int, FrameType | None], object] | None = None
        self._holding = self._pending = False

    def install(self) -> None:
        usual = signal.getsignal(signal.SIGINT)
        if callable(usual) and threading.current_thread() is threading.main_thread():
            self._usual = usual
            signal.signal(signal.SIGINT, self._handle)

    def uninstall(self) -> None:
        if self._usual and signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, self._usual)

    def __enter__(self) -> None:
        self._holding = True

    def __exit__(self, *_: object) -> None:
        self._holding = False
        self.check()

    def check(self) -> None:
        if self._pending:
            self._handle(signal.SIGINT, None)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._pending = self._holding and not self._pending
        if not self._pending and self._usual:
            self._usual(number, frame)
