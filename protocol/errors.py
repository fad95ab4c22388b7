"""Bad input, told with the key that holds it."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TypeAlias

Key: TypeAlias = tuple[str | int, ...]


def dotted(key: Key) -> str:
    """Spell a key as messages and `--set` do: `model.loads[0].pressure`."""
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in key).removeprefix(".")


@dataclass(frozen=True)
class Problem:
    """One fault in the input. The message gives the cause and the remedy."""

    key: Key
    message: str
    source: str = ""  # the file and line, filled in by whoever read the file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, dotted(self.key), self.message) if part)


class InputError(Exception):
    """Input that only the user can mend. The commands exit with status 2."""

    def __init__(self, message: str | Iterable[Problem], key: Key = ()) -> None:
        self.problems = (Problem(key, message),) if isinstance(message, str) else tuple(message)
        super().__init__("\n".join(map(str, self.problems)))

    def under(self, *parent: str | int) -> "InputError":
        """The same problems, with their keys placed below `parent`."""
        return InputError(Problem((*parent, *p.key), p.message, p.source) for p in self.problems)


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, and the others."""
    names = list(known)
    if not names:
        return "there is none to choose from"
    listing = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    by_folded = {n.casefold(): n for n in names}
    near = get_close_matches(name[:100].casefold(), by_folded, n=1)
    if near:
        return f"did you mean '{by_folded[near[0]]}'? (choose from: {listing})"
    return f"choose from: {listing}"
