from typing import Annotated, Literal

import pytest

from protocol.errors import InputError
from protocol.tables import AnySpelling, Count, NumberOrFormula, Positive, Table, validate


class Load(Table):
    size: NumberOrFormula


class Part(Table):
    physics: Annotated[Literal["plane_strain", "heat"], AnySpelling]
    length: Positive = 1
    cells: Count = 1
    loads: tuple[Load, ...] = ()


def test_values_as_people_type_them():
    part = validate(Part, {"physics": " Plane-Strain", "length": "2.5", "cells": 1e3})
    assert (part.physics, part.length, part.cells) == ("plane_strain", 2.5, 1000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lenght": 2}, "model.lenght: unknown key; did you mean 'length'?"),
        ({"length": "2,5"}, "model.length: '2,5' has a decimal comma"),
        ({"length": -1}, "model.length: must be greater than 0"),
        ({"length": True}, "model.length: expected a number"),
        ({"length": float("inf")}, "model.length: expected a finite number"),
        ({"cells": 2.5}, "model.cells: expected a whole number"),
        ({"physics": "heet"}, "model.physics: 'heet' is unknown; did you mean 'heat'?"),
        ({"loads": [{"size": 1}, {}]}, "model.loads[1].size: is missing"),
        ({"loads": [{"size": "2 *"}]}, "model.loads[0].size: in '2 *'"),
        ({"loads": [3]}, "model.loads[0]: expected a table"),
    ],
)
def test_a_fault_names_its_key(change, message):
    with pytest.raises(InputError) as raised:
        validate(Part, {"physics": "heat", **change}, ("model",))
    assert str(raised.value).startswith(message)


def test_all_faults_come_at_once():
    with pytest.raises(InputError) as raised:
        validate(Part, {"length": 0, "cels": 3})
    keys = {problem.key for problem in raised.value.problems}
    assert keys == {("physics",), ("length",), ("cels",)}
