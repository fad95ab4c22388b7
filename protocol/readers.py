"""Turns unpacked data into typed objects, checking it against their annotations."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeAlias, Union, get_args, get_origin

import numpy as np

from protocol.arrays import Floats, Ints

Reader: TypeAlias = Callable[[Any], Any]


@cache
def reader_for(kind: Any) -> Reader:
    """A function that gives a value of this type, or raises ValueError."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return lambda value: value
    if kind in (Floats, Ints):
        return _array("f" if kind == Floats else "i")
    if kind is float:
        return _number
    if kind in (int, str, bytes, bool, NoneType):
        return _exactly(kind)
    if origin is Literal:
        return _choice(arguments)
    if origin in (Union, UnionType):
        return _union(arguments)
    if origin is tuple:
        item, items = reader_for(arguments[0]), _exactly(list)
        return lambda value: tuple(map(item, items(value)))
    if origin is Mapping:
        key, entry, table = reader_for(arguments[0]), reader_for(arguments[1]), _exactly(dict)
        return lambda value: {key(k): entry(v) for k, v in table(value).items()}
    if is_dataclass(kind):
        return _record(kind)
    raise TypeError(f"{kind} cannot go on the wire")


def _exactly(kind: type) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise ValueError(f"expected {kind.__name__}, not {type(value).__name__}")
        return value

    return read


def _number(value: Any) -> float:
    if type(value) not in (float, int):
        raise ValueError(f"expected a number, not {type(value).__name__}")
    return float(value)


def _array(letter: str) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not np.ndarray or value.dtype.kind != letter:
            raise ValueError(f"expected an array of {letter}8")
        return value

    return read


def _choice(words: tuple[str, ...]) -> Reader:
    def read(value: Any) -> Any:
        if type(value) is not str or value not in words:
            raise ValueError(f"expected one of {', '.join(words)}")
        return value

    return read


def _union(kinds: tuple[Any, ...]) -> Reader:
    optional = NoneType in kinds
    *others, last = (reader_for(kind) for kind in kinds if kind is not NoneType)

    def read(value: Any) -> Any:
        if value is None and optional:
            return None
        for reader in others:
            try:
                return reader(value)
            except ValueError:
                pass
        return last(value)

    return read


def _record(kind: Any) -> Reader:
    """Unknown keys are passed over, so that a later release can add optional ones."""
    kinds: dict[str, Any] = {f.name: f.type for f in fields(kind)}
    parts = {name: (_plain_types(part), reader_for(part)) for name, part in kinds.items()}
    required = {f.name for f in fields(kind) if f.default is f.default_factory is MISSING}

    def read(value: Any) -> Any:
        if type(value) is not dict:
            raise ValueError(f"expected a map, not {type(value).__name__}")
        if not value.keys() >= required:
            raise ValueError(f"{min(required - value.keys())} is missing")
        found = {}
        try:
            for name, (plain, reader) in parts.items():
                if name in value:
                    item = value[name]
                    found[name] = item if type(item) in plain else reader(item)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        return kind(**found)

    return read


def _plain_types(kind: Any) -> set[Any]:
    """The types of value that need no reader, which spares most fields a call."""
    kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    return {int, float, str, bytes, bool, NoneType}.intersection(kinds)
