"""Formula text to a tree, stored children first so that evaluation needs no recursion.

Python's own parser will not do: it reserves `lambda` and rewrites some Greek letters.
"""

import math
import re
from itertools import pairwise
from typing import NamedTuple, NoReturn

from protocol.errors import suggest
from protocol.formula.operations import COMPARISONS, FUNCTIONS

MAX_LENGTH = 200_000
MAX_DEPTH = 100

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
            |(?P<name>[^\W\d][^\W²³¹]*|`[^`]+`)
            |(?P<symbol>\*\*|[<>=!]=|\S))""",
    re.VERBOSE,
)
_TYPOGRAPHY = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="}
_OTHER_LANGUAGES = {"ln": "log(a)", "pow": "a^b", "power": "a^b", "if": "where(a < b, c, d)"}


class FormulaError(ValueError):
    """Text that is not a formula."""


class Node(NamedTuple):
    kind: str  # "number", "name", or a key of OPERATIONS
    operands: tuple[int, ...] = ()
    name: str = ""
    number: float = 0.0


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(text: str) -> tuple[Node, ...]:
    return tuple(_parsed(text).nodes)


def branches(text: str) -> list[str]:
    """The text with its last `min` or `max` replaced by each argument; none if it has neither."""
    bounds = _parsed(text).choice
    if not bounds:
        return []
    start, *marks = bounds
    before, after = text[:start], text[marks[-1] + 1 :]
    return [f"{before}({text[first + 1 : last]}){after}" for first, last in pairwise(marks)]


def _parsed(text: str) -> "_Parser":
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"the formula is longer than the limit of {MAX_LENGTH:,} characters")
    parser = _Parser(text)
    parser.sum()
    parser.expect("")
    return parser


class _Parser:
    """Recursive descent. Each rule returns the index of the node that it made."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(kind, _TYPOGRAPHY.get(match[kind], match[kind]), match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
            if (kind := match.lastgroup)
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.position = 0
        self.depth = 0
        self.nodes: list[Node] = []
        self.choice: list[int] = []  # where the last min or max has its name, brackets and commas

    def sum(self) -> int:
        left = self.product()
        while symbol := self.accept("+", "-"):
            left = self.add(Node(symbol, (left, self.product())))
        return left

    def product(self) -> int:
        left = self.factor()
        while symbol := self.accept("*", "/"):
            left = self.add(Node(symbol, (left, self.factor())))
        return left

    def factor(self) -> int:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"nesting deeper than the limit of {MAX_DEPTH} levels; simplify it")
        if sign := self.accept("+", "-"):
            node = self.factor()
            if sign == "-":
                node = self.add(Node("negate", (node,)))
        else:
            node = self.atom()
            if self.accept("**"):
                node = self.add(Node("**", (node, self.factor())))
        self.depth -= 1
        return node

    def atom(self) -> int:
        token = self.tokens[self.position]
        if self.accept("("):
            node = self.sum()
            self.expect(")")
            return node
        if token.kind not in ("number", "name"):
            self.unexpected("a number, a name or '('")
        self.position += 1
        if token.kind == "number":
            if math.isinf(float(token.text)):
                self.fail(f"{token.text[:30]} is too large a number")
            return self.add(Node("number", number=float(token.text)))
        if self.accept("("):
            return self.call(token)
        if token.text == "pi":
            return self.add(Node("number", number=math.pi))
        return self.add(Node("name", name=token.text.strip("`")))

    def call(self, name: _Token) -> int:
        function, marks = name.text, [self.position - 1]
        if ours := _OTHER_LANGUAGES.get(function.lower()):
            self.fail(f"unknown function '{function}'; write {ours}")
        if function not in FUNCTIONS:
            cause = f"unknown function '{function}' (a product needs a *)"
            self.fail(f"{cause}; {suggest(function, FUNCTIONS)}")
        operands = [self.condition() if function == "where" else self.sum()]
        while self.accept(","):
            marks.append(self.position - 1)
            operands.append(self.sum())
        marks.append(self.position)
        self.expect(")")
        if function in ("min", "max"):
            self.refuse_decimal_commas(marks)
            self.choice = [name.start, *(self.tokens[mark].start for mark in marks)]
            while len(operands) > 2:
                operands[:2] = [self.add(Node(function, tuple(operands[:2])))]
        if len(operands) != FUNCTIONS[function].arity:
            self.fail(f"{function} takes {FUNCTIONS[function].arity} argument(s)")
        return self.add(Node(function, tuple(operands)))

    def refuse_decimal_commas(self, marks: list[int]) -> None:
        """`max(a, 0,5 * b)` is valid as it stands, but seldom what was meant."""
        commas = marks[1:-1] if len(marks) > 3 else []
        spaced = any(self.text[self.tokens[comma].start + 1].isspace() for comma in commas)
        for previous, comma in zip(marks, commas, strict=False):
            start = self.tokens[comma].start
            tight = re.fullmatch(r"\d,\d", self.text[start - 1 : start + 2])
            if (
                tight
                and self.tokens[comma - 1].text.isdigit()
                and (spaced or comma - previous == 2)
            ):
                self.position = comma
                self.fail("this may be a decimal comma; write a point, or a space after the comma")

    def condition(self) -> int:
        # Brackets may hold the whole comparison, as in where((a < b), 1, 2).
        if self.brackets_hold_comparison():
            self.expect("(")
            node = self.comparison()
            self.expect(")")
            return node
        return self.comparison()

    def comparison(self) -> int:
        left = self.sum()
        symbol = self.accept(*COMPARISONS)
        if not symbol:
            self.unexpected("a comparison such as x < 1")
        return self.add(Node(symbol, (left, self.sum())))

    def brackets_hold_comparison(self) -> bool:
        level = 0
        for index in range(self.position, len(self.tokens)):
            text = self.tokens[index].text
            level += (text == "(") - (text == ")")
            if level == 0 or (level == 1 and text in COMPARISONS):
                return level == 1
        return False

    def add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def accept(self, *symbols: str) -> str:
        text = self.tokens[self.position].text
        if text not in symbols:
            return ""
        self.position += 1
        return text

    def expect(self, symbol: str) -> None:
        if self.tokens[self.position].text != symbol:
            self.unexpected(f"'{symbol}'" if symbol else "an operator")
        self.position += bool(symbol)

    def unexpected(self, wanted: str) -> NoReturn:
        _, text, start = self.tokens[self.position]
        if re.fullmatch(r"\d,\d", self.text[max(start - 1, 0) : start + 2]):
            self.fail("a decimal comma; write a decimal point, as in 1.5")
        if text in ("and", "or", "&", "|"):
            self.fail("to join two conditions, put one where(a < b, c, d) inside another")
        if text in COMPARISONS:
            self.fail("a comparison belongs in where(condition, a, b); failure is a value <= 0")
        if text in ("²", "³"):
            self.fail(f"expected an operator, found '{text}'; write a power as in x^2")
        self.fail(f"expected {wanted}, found " + (f"'{text[:30]}'" if text else "the end"))

    def fail(self, cause: str) -> NoReturn:
        start = self.tokens[self.position].start
        excerpt = self.text[max(start - 40, 0) : start + 20]
        raise FormulaError(f"in '{excerpt}', at character {start + 1}: {cause}")
