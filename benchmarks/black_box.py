"""A limit state whose formula no method can read, as if the model computed all of it."""

from dataclasses import replace

from protocol.formula import Formula
from reliability_server.evaluation.limit_state import Definition, LimitState


class Opaque(Formula):
    def __init__(self, whole: Formula) -> None:
        super().__init__("0")
        self.text, self.names = whole.text, whole.names
        self.evaluate, self.differentiate = whole.evaluate, whole.differentiate

    def pieces(self, most: int) -> list[str]:
        return [self.text]


def black_box(g: LimitState) -> LimitState:
    """A system stays one, since its components are the user's own statement."""
    return g if g.components else replace(g, definition=Definition(Opaque(g.definition.formula)))
