"""How a command ends."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from protocol.errors import InputError

BAD_INPUT = 2
NO_ANSWER = 3
INTERRUPTED = 130
_MOST_PROBLEMS = 50


@contextmanager
def plain_endings() -> Iterator[None]:
    """Turn what the user can mend, and Ctrl-C, into a message and an exit status."""
    try:
        from reliability_server.pool.errors import PoolError

        try:
            yield
        except PoolError as error:
            complain(f"Error: {error}")
            raise typer.Exit(NO_ANSWER) from None
    except InputError as error:
        for problem in error.problems[:_MOST_PROBLEMS]:
            complain(f"Error: {problem}")
        if len(error.problems) > _MOST_PROBLEMS:
            complain(f"and {len(error.problems) - _MOST_PROBLEMS:,} more")
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from the stored runs.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None


def complain(text: str) -> None:
    from reliability_server.summary import printable

    print(printable(text), file=sys.stderr)
