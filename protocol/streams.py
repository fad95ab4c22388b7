"""The standard streams, where a scheduler or a shell has closed some."""

import os
import sys


def open_standard_streams() -> None:
    """Point closed ones at the null device, before a file or a socket can take their numbers."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        try:
            os.fstat(number)
        except OSError:
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)  # the lowest free number
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(number, "w" if number else "r", closefd=False))
