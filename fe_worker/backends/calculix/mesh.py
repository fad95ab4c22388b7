"""The nodes, elements and sets of a deck, at the inputs' means."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import factorial

import numpy as np

from fe_worker.backends.base import RunError
from fe_worker.backends.calculix.deck import KEY, Card
from fe_worker.backends.external.numbers import read_number
from fe_worker.backends.external.template import Line
from protocol.arrays import Floats
from protocol.errors import InputError, suggest
from protocol.model import FieldSite

# Each shape as simplices of its corners, by its family and number of nodes.
_TRIANGLE, _QUAD = [(0, 1, 2)], [(0, 1, 2), (0, 2, 3)]
_TETRA, _WEDGE = [(0, 1, 2, 3)], [(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)]
_BRICK = [(0, a, b, 6) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))]
_SOLIDS = {4: _TETRA, 10: _TETRA, 6: _WEDGE, 15: _WEDGE, 8: _BRICK, 20: _BRICK}
_SURFACES = {3: _TRIANGLE, 6: _TRIANGLE, 4: _QUAD, 8: _QUAD}
_SOLID = re.compile(r"[DF]?C?3D(\d+)")
_SURFACE = re.compile(r"(?:D?CPS|D?CPE|D?CAX|DC2D|M3D|D?S)(\d)")
_LINE = re.compile(r"B[23][12]|T[23]D[23]")
_PLANE = re.compile(r"D?(CPS|CPE|CAX|C2D)|B2|T2D")


class DeckMesh:
    """Read only as far as it is asked."""

    def __init__(self, cards: Sequence[Card], at_means: Callable[[Line], str]) -> None:
        self.cards = list(cards)
        self.at_means = at_means

    @cached_property
    def nodes(self) -> dict[int, list[float]]:
        nodes = {}
        for card in self._cards("*NODE"):
            for line in card.data:
                number, *cells = self._cells(line)
                try:
                    place = [read_number(cell or "0") for cell in (*cells, "", "", "")[:3]]
                except RunError as error:
                    raise InputError(f"{line.place}{error}", KEY) from None
                nodes[_whole(number, line)] = place
        return nodes

    @cached_property
    def elements(self) -> dict[int, tuple[str, list[int]]]:
        """The type and the nodes of each."""
        return {
            row[0]: (card.options.get("TYPE", ""), row[1:])
            for card in self._cards("*ELEMENT")
            for row in self._element_rows(card)
        }

    @cached_property
    def extent(self) -> float:
        """The longest side of the box around the nodes."""
        return float(np.ptp(list(self.nodes.values()) or [[0.0]], axis=0).max())

    def set_names(self, kind: str) -> list[str]:
        """Those of `kind`, which is NSET or ELSET."""
        return list(dict.fromkeys(card.options[kind] for card in self._set_cards(kind)))

    @cached_property
    def element_sets(self) -> dict[str, set[int]]:
        sets: dict[str, set[int]] = {}
        for card in self._set_cards("ELSET"):
            members = sets.setdefault(card.options["ELSET"], set())
            if card.keyword == "*ELEMENT":
                members.update(row[0] for row in self._element_rows(card))
                continue
            for line in card.data:
                cells = [cell for cell in self._cells(line) if cell]
                if "GENERATE" in card.options and len(cells) > 1:
                    first, last, step = (_whole(cell, line) for cell in (*cells, "1")[:3])
                    span = range(first, min(last, max(self.elements, default=0)) + 1, step or 1)
                    members.update(filter(self.elements.__contains__, span))
                else:
                    for cell in cells:
                        members |= sets[cell] if cell in sets else {_whole(cell, line)}
        return sets

    def members(self, section: Card) -> list[int]:
        name = section.options.get("ELSET", "")
        if name not in self.element_sets:
            remedy = suggest(name, self.element_sets)
            raise InputError(f"{section.head.place}unknown element set; {remedy}", KEY)
        return sorted(self.element_sets[name] & self.elements.keys())

    def node_at(self, place: Sequence[float]) -> int:
        numbers, points = list(self.nodes), np.array(list(self.nodes.values())).reshape(-1, 3)
        distances = np.linalg.norm(points - [*place, 0, 0][:3], axis=1)
        if not numbers:
            raise InputError("the deck has no nodes", KEY)
        found = np.flatnonzero(distances <= 1e-6 * np.ptp(points, axis=0).max())
        if len(found) != 1:
            nearest = int(distances.argmin())
            raise InputError(
                f"{len(found) or 'no'} nodes lie there; name one by its number. "
                f"The nearest is node {numbers[nearest]}, at {points[nearest].tolist()}",
                ("at",),
            )
        return numbers[int(found[0])]

    def site(self, elements: Sequence[int]) -> FieldSite:
        """The elements' centres, each with the length, area or volume between its corners."""
        plane = all(_PLANE.match(self.elements[number][0]) for number in elements)
        shapes = [self._simplices(number)[..., : 2 if plane else 3] for number in elements]
        centres, sizes = zip(*map(_centre_and_size, shapes), strict=True)
        if min(sizes) <= 0:
            raise InputError(f"element {elements[int(np.argmin(sizes))]} has no size", KEY)
        corners = np.concatenate([shape.reshape(-1, shape.shape[2]) for shape in shapes])
        box = np.array([corners.min(axis=0), corners.max(axis=0)])
        return FieldSite(np.array(centres), np.array(sizes), np.arange(len(sizes)), box)

    def _simplices(self, number: int) -> Floats:
        """(simplices, corners, 3)"""
        kind, nodes = self.elements[number]
        shapes = _SOLIDS if _SOLID.match(kind) else _SURFACES if _SURFACE.match(kind) else {}
        simplices = [(0, -1)] if _LINE.match(kind) else shapes.get(len(nodes))
        if simplices is None or any(node not in self.nodes for node in nodes):
            cause = f"is a {kind}, which takes no field" if simplices is None else "lacks a node"
            raise InputError(f"element {number} {cause}", KEY)
        return np.array([[self.nodes[nodes[corner]] for corner in s] for s in simplices])

    def _element_rows(self, card: Card) -> Iterator[list[int]]:
        """An element's nodes may go on over several lines."""
        kind = card.options.get("TYPE", "")
        shape = _SOLID.match(kind) or _SURFACE.match(kind)
        size, row = int(shape[1]) if shape else 0, []
        for line in card.data:
            row += [_whole(cell, line) for cell in self._cells(line) if cell]
            if len(row) > size:
                yield row[: size + 1] if size else row
                row = []

    def _cards(self, *keywords: str) -> Iterator[Card]:
        return (card for card in self.cards if card.keyword in keywords)

    def _set_cards(self, kind: str) -> Iterator[Card]:
        cards = self._cards(f"*{kind}", "*NODE" if kind == "NSET" else "*ELEMENT")
        return (card for card in cards if kind in card.options)

    def _cells(self, line: Line) -> list[str]:
        return "".join(self.at_means(line).split()).upper().split(",")


def _centre_and_size(simplices: Floats) -> tuple[Floats, float]:
    edges = simplices[:, 1:] - simplices[:, :1]
    gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
    sizes = np.sqrt(np.maximum(gram, 0)) / factorial(edges.shape[1])
    total = float(sizes.sum())
    return sizes @ simplices.mean(axis=1) / (total or 1), total


def _whole(cell: str, line: Line) -> int:
    if not re.fullmatch(r"\+?[0-9]{1,10}", cell):
        raise InputError(f"{line.place}'{cell:.30}' is neither a whole number nor a set", KEY)
    return int(cell)
