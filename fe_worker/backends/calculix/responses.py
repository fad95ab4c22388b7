"""The responses that a study asks of CalculiX, and the print cards that make it write them."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from fe_worker.backends.calculix.deck import Deck, has, new_card
from fe_worker.backends.calculix.mesh import DeckMesh
from protocol.errors import InputError, suggest
from protocol.tables import AnySpelling, Count, Number, Table

Vector = Annotated[Literal["x", "y", "z", "magnitude"], AnySpelling]
Tensor = Annotated[Literal["xx", "yy", "zz", "xy", "xz", "yz"], AnySpelling]
Stress = Literal["xx", "yy", "zz", "xy", "xz", "yz", "von_mises", "max_principal", "min_principal"]


class Quantity(NamedTuple):
    set_kind: Literal["NSET", "ELSET"]
    variable: str  # as a print card names it
    columns: int


PRINTED = {
    "displacement": Quantity("NSET", "U", 3),
    "reaction": Quantity("NSET", "RF", 3),
    "temperature": Quantity("NSET", "NT", 1),
    "stress": Quantity("ELSET", "S", 6),
    "strain": Quantity("ELSET", "E", 6),
    "plastic_strain": Quantity("ELSET", "PEEQ", 1),
}
MODAL = {"frequency": "*FREQUENCY", "buckling": "*BUCKLE"}
_PRINT = {"NSET": "*NODE PRINT", "ELSET": "*EL PRINT"}


def _set_name(entry: Any) -> Any:
    if not isinstance(entry, str):
        raise ValueError("expected the name of a set of the deck; or give node = 5 or element = 7")
    return entry


class Response(Table):
    """One number from the .dat file. Give one quantity, and for most of them one place."""

    displacement: Vector | None = None
    """A component at nodes."""
    reaction: Vector | None = None
    """A component of the external force on nodes, summed over a set unless `take` is given."""
    temperature: Literal[True] | None = None
    """The temperature at nodes."""
    stress: Annotated[Stress, AnySpelling] | None = None
    """A component or an invariant at integration points."""
    strain: Tensor | None = None
    """A tensor component at integration points."""
    plastic_strain: Literal[True] | None = None
    """The equivalent plastic strain at integration points."""
    frequency: Count | None = None
    """The frequency of this mode, in cycles per time."""
    buckling: Count | None = None
    """The buckling factor of this mode."""
    node: Count | None = None
    """A node's number."""
    at: Annotated[list[Number], Field(min_length=1, max_length=3)] | None = None
    """A node's coordinates, with the inputs at their means."""
    element: Count | None = None
    """An element's number. Its integration points are averaged unless `take` is given."""
    on: Annotated[str, BeforeValidator(_set_name)] | None = None
    """A node set or an element set of the deck."""
    take: Annotated[Literal["min", "max", "max_abs", "mean", "sum"], AnySpelling] | None = None
    """Which value counts, where the place has several."""
    step: Count | None = None
    """The step, counted from 1. Default: the last of the right kind."""
    peak: bool = False
    """Whether `take` (min, max or max_abs) spans all the increments, not only the last."""

    @property
    def quantity(self) -> str:
        return next(name for name in (*PRINTED, *MODAL) if getattr(self, name) is not None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(getattr(self, name) is not None for name in (*PRINTED, *MODAL)) != 1:
            raise ValueError(f"give one of {', '.join((*PRINTED, *MODAL))}")
        given = {"node", "at", "element", "on"} & self.model_fields_set
        if self.quantity in MODAL:
            if given or self.take or self.peak:
                raise ValueError(f"{self.quantity} takes a mode's number and a step, and no more")
            return self
        nodal = PRINTED[self.quantity].set_kind == "NSET"
        places = ("node", "at", "on") if nodal else ("element", "on")
        if len(given) != 1 or not given <= {*places}:
            raise ValueError(f"say where, with one of {', '.join(places)}")
        if self.on is not None and not nodal and self.take is None:
            raise ValueError('say which of the set\'s values counts, such as take = "max"')
        if self.peak and self.take not in ("min", "max", "max_abs"):
            raise ValueError('peak needs take = "min", "max" or "max_abs"')
        return self


@dataclass(frozen=True)
class Request:
    """A response, and where to find it in the .dat file."""

    response: Response
    step: int  # from 0
    label: str = ""  # the set that is printed for it alone
    table: int = 0  # which of the file's tables of frequencies or of buckling factors


def request(response: Response, label: str, deck: Deck, mesh: DeckMesh) -> Request:
    """Add to the deck what makes CalculiX print the response."""
    if response.quantity in MODAL:
        keyword = MODAL[response.quantity]
        steps = [index for index, step in enumerate(deck.steps) if has(step, keyword)]
        index = _choose_step(response, steps, f"{keyword} step")
        return Request(response, index, table=steps.index(index))
    eigenvalue_steps = (*MODAL.values(), "*COMPLEXFREQUENCY", "*STEADYSTATEDYNAMICS", "*GREEN")
    steps = [i for i, s in enumerate(deck.steps) if not has(s, *eigenvalue_steps)]
    index = _choose_step(response, steps, "static or transient step")
    kind, variable, _ = PRINTED[response.quantity]
    deck.model.append(new_card(f"*{kind},{kind}={label}", _members(response, kind, mesh)))
    head = f"{_PRINT[kind]},{kind}={label},GLOBAL=YES"
    # The FREQUENCY of any output card thins out all the output, and a peak would slip through.
    # TIME POINTS would go with it, but those steer the increments too, so they stay.
    timed = any("TIMEPOINTS" in card.options for step in deck.steps for card in step)
    head += ",FREQUENCY=1" if response.peak and not timed else ""
    deck.steps[index].append(new_card(head, variable))
    # A request lasts until a later step has a card of its kind; an empty one will do.
    for later in deck.steps[index + 1 : index + 2]:
        later.append(new_card(f"{_PRINT[kind]},{kind}={label}"))
    return Request(response, index, label)


def _choose_step(response: Response, steps: list[int], what: str) -> int:
    if not steps:
        raise InputError(f"the deck has no {what}; add one", (response.quantity,))
    if response.step is None:
        return steps[-1]
    if response.step - 1 not in steps:
        choices = ", ".join(str(index + 1) for index in steps)
        raise InputError(f"must be a {what}; choose from: {choices}", ("step",))
    return response.step - 1


def _members(response: Response, kind: str, mesh: DeckMesh) -> str:
    if response.on is not None:
        name, names = "".join(response.on.split()).upper(), mesh.set_names(kind)
        if name not in names:
            raise InputError(f"the deck has no {kind} {name}; {suggest(name, names)}", ("on",))
        return name
    if response.at is not None:
        return str(mesh.node_at(response.at))
    key, number = ("node", response.node) if kind == "NSET" else ("element", response.element)
    if number not in (mesh.nodes if kind == "NSET" else mesh.elements):
        raise InputError(f"the deck has no {key} {number}", (key,))
    return str(number)
