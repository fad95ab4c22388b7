"""Keeps CalculiX from passing over the lowest buckling factor.

It looks for the factors near 1, and misses those below about a half: an overloaded column then
reports a higher mode's factor, and seems safe. So the step's loads are scaled down for the solver,
and its factors scaled back.
"""

from collections.abc import Iterable

from fe_worker.backends.calculix.deck import Card, Deck, has
from fe_worker.backends.external.template import Line
from protocol.model import Notice

LOAD_SCALE = 1e-3
_TOLERANCE = "1.e-9"  # the default, 0.01, is too coarse for finite differences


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
        "Load that step lightly, so that its factors lie well above 1 even at failure.",
    )
