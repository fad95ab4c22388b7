"""The deck that one run is given: numbers in place, and a material for each element of a field."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fe_worker.backends.base import RunError
from fe_worker.backends.calculix.deck import KEY, Card, Deck, fit_numbers, new_card
from fe_worker.backends.calculix.mesh import DeckMesh
from fe_worker.backends.external.numbers import read_number
from fe_worker.backends.external.template import COUNTER, Line, Passage, Templates
from protocol.arrays import Ints
from protocol.errors import InputError

_SECTIONS = {f"*{kind}SECTION" for kind in ("SOLID", "SHELL", "MEMBRANE", "BEAM", "BEAMGENERAL")}
_MATERIAL_DATA = re.compile(
    r"\*(ELASTIC|PLASTIC|DENSITY|EXPANSION|CONDUCTIVITY|SPECIFICHEAT|SPECIFICGASCONSTANT|CREEP"
    r"|CYCLICHARDENING|DEFORMATIONPLASTICITY|HYPERELASTIC|HYPERFOAM|USERMATERIAL|DEPVAR|DAMPING"
    r"|ELECTRICALCONDUCTIVITY|MAGNETICPERMEABILITY|FLUIDCONSTANTS|MOHRCOULOMB(HARDENING)?"
    r"|RATEDEPENDENT)"
)


@dataclass(frozen=True)
class _Piece:
    passage: Passage
    elements: Ints | None = None  # those for which it is repeated
    loads_of: int = -1  # the step whose forces or pressures it holds, if any


class Job:
    def __init__(self, deck: Deck, mesh: DeckMesh, templates: Templates) -> None:
        self.templates = templates
        self.pieces = self._model(deck.model, mesh)
        for index, step in enumerate(deck.steps):
            for card in (*step, new_card("*END STEP")):
                loads_of = index if card.keyword in ("*CLOAD", "*DLOAD") else -1
                self.pieces.append(replace(self._plain([card]), loads_of=loads_of))
        self.elements: dict[str, Ints] = {}  # those of each field, in rising order
        for piece in self.pieces:
            for name in piece.passage.fields:
                assert piece.elements is not None
                self.elements[name] = np.union1d(
                    piece.elements, self.elements.get(name, piece.elements)
                )
        if templates.points:
            message = "a field takes no point's number here: each element gets its own value"
            raise InputError(f"{next(iter(templates.points))}: {message}", KEY)

    def text(self, named: Mapping[str, Any], load_scales: Mapping[int, float]) -> str:
        """`load_scales` multiplies the forces and pressures of some steps, counted from 0."""
        return "".join(self._render(p, named, load_scales.get(p.loads_of)) for p in self.pieces)

    def _render(self, piece: _Piece, named: Mapping[str, Any], scale: float | None) -> str:
        values = dict(named)
        if piece.elements is not None:
            values[COUNTER] = piece.elements
            for name in piece.passage.fields:
                values[name] = named[name][np.searchsorted(self.elements[name], piece.elements)]
        text = piece.passage.render(values)
        return fit_numbers(text if scale is None else _scale_loads(text, scale))

    def _model(self, cards: Sequence[Card], mesh: DeckMesh) -> list[_Piece]:
        blocks = _blocks(cards)
        materials = {b[0].options.get("NAME"): b for b in blocks if b[0].keyword == "*MATERIAL"}
        pieces = []
        for block in blocks:
            first = block[0]
            material = materials.get(first.options.get("MATERIAL"), [])
            if "COMPOSITE" in first.options:
                self._refuse_fields_in_layers(first, materials)
            if first.keyword in _SECTIONS and self._passage([*material, first]).fields:
                pieces.append(self._for_each_element(first, material, mesh.members(first)))
            elif first.keyword != "*MATERIAL" or not self._passage(block).fields:
                pieces.append(self._plain(block))
        return pieces

    def _refuse_fields_in_layers(
        self, section: Card, materials: Mapping[str | None, list[Card]]
    ) -> None:
        names = {"".join(cell.split()).upper() for x in section.data for cell in x.text.split(",")}
        if any(self._passage(materials[name]).fields for name in names & materials.keys()):
            message = "the materials of a composite section take no field; use a variable"
            raise InputError(section.head.place + message, KEY)

    def _for_each_element(self, section: Card, material: list[Card], elements: list[int]) -> _Piece:
        if not elements:
            raise InputError(f"{section.head.place}the section has no elements", KEY)
        number = f"{self.templates.opening}{COUNTER}{self.templates.closing}"
        name = f"BETALINKE{number}"
        cards = [new_card(f"*ELSET,ELSET={name}", number)]
        if self._passage(material).fields:
            cards += [material[0].with_options(NAME=name), *material[1:]]
            section = section.with_options(MATERIAL=name)
        cards.append(section.with_options(ELSET=name))
        return _Piece(self._passage(cards), np.array(elements))

    def _plain(self, cards: Sequence[Card]) -> _Piece:
        passage = self._passage(cards)
        if passage.fields:
            raise InputError(
                f"{cards[0].head.place}the field {passage.fields[0]} can stand only in the data "
                "of a *MATERIAL or of a section",
                KEY,
            )
        return _Piece(passage)

    def _passage(self, cards: Iterable[Card]) -> Passage:
        return self.templates.passage((line for card in cards for line in card.lines), KEY)


def at_means(templates: Templates, line: Line) -> str:
    if templates.opening not in line.text:
        return line.text
    passage = templates.passage([line], KEY, "")
    try:
        return replace(passage, fields=()).render(templates.typical_values())
    except RunError as error:
        raise InputError(f"with the inputs at their means, {error}", KEY) from None


def _blocks(cards: Sequence[Card]) -> list[list[Card]]:
    """Each *MATERIAL with its data cards; every other card alone."""
    blocks: list[list[Card]] = []
    material: list[Card] | None = None
    for card in cards:
        if material is not None and _MATERIAL_DATA.fullmatch(card.keyword):
            material.append(card)
        else:
            blocks.append([card])
            material = blocks[-1] if card.keyword == "*MATERIAL" else None
    return blocks


def _scale_loads(card: str, scale: float) -> str:
    """The size of a force or pressure is the third entry of its line."""
    head, *rows = (line.split(",") for line in card.splitlines())
    for row in rows:
        if len(row) > 2 and row[2].strip():
            row[2] = f"{scale * read_number(''.join(row[2].split())):.12e}"
    return "".join(",".join(row) + "\n" for row in (head, *rows))
