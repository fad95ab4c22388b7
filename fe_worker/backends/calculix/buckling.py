"""Keeps CalculiX's buckling factors in the range where they are right.

It looks for the factors near 1, and misses those below about a half: an overloaded column then
reports a higher mode's factor, and seems safe. Large factors drown in round-off: 4 % at a million,
for a slender column. So a step's loads are scaled for the solver, and its factors scaled back.
"""

from collections.abc import Iterable

from fe_worker.backends.calculix.deck import Card, Deck, has
from fe_worker.backends.external.template import Line
from protocol.model import Notice

FIRST_SCALE = 0.02  # with it, factors from 0.4 to 40 need no second solve
MOST_SOLVES = 6
_LEAST, _AIM, _GREATEST = 20, 100, 2000
_TOLERANCE = "1.e-9"  # the default, 0.01, is too coarse for finite differences


def better_scale(scale: float, lowest_factor: float) -> float:
    """The same scale, if the factor that the solver found with it can be trusted."""
    size = abs(lowest_factor)
    return scale if _LEAST <= size <= _GREATEST else scale * (size or 1) / _AIM


def can_scale(deck: Deck, index: int) -> bool:
    """Whether the step's own forces and pressures are all that the factor multiplies."""
    step = deck.steps[index]
    perturbs = any(card.keyword == "*STEP" and "PERTURBATION" in card.options for card in step)
    moved = any(_moves(card) for card in (*deck.model, *step))
    others = has(step, "*TEMPERATURE", "*DSLOAD") or has(deck.model, "*PRE-TENSIONSECTION")
    return (index == 0 or perturbs) and not moved and not others


def _moves(card: Card) -> bool:
    values = (line.text.split(",")[3:4] for line in card.data if card.keyword == "*BOUNDARY")
    return any(value and value[0].strip(" \t0.eE+-") for value in values)


def tighten(step: Iterable[Card]) -> None:
    """Give the eigenvalue search a tolerance, unless the deck has its own."""
    for card in step:
        if card.keyword == "*BUCKLE" and card.data and "," not in card.data[0].text.rstrip(", "):
            card.data[0] = Line(f"{card.data[0].text.rstrip(', ')},{_TOLERANCE}", *card.data[0][1:])


def unscaled_warning(index: int) -> Notice:
    return Notice(
        "buckling_factor",
        f"CalculiX can miss a buckling factor below 1 in step {index + 1}, and give a higher one. "
        "Scale that step's loads so that its factors lie between 10 and 1000, even at failure.",
    )
