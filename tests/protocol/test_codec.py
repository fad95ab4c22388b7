import struct
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from protocol import codec
from protocol import messages as m
from protocol import service as s
from protocol.codec import EncodingError, ProtocolError, VersionError, decode, encode
from protocol.errors import Problem
from protocol.model import Batch, Description, FieldSite, ModelSpec, Notice, Outcome
from tests.support import ROOT

X = np.arange(6.0).reshape(2, 3)
SITE = FieldSite(X, X[:, 0], np.arange(2), X)
PROBLEMS = (Problem(("loads", 0), "is wrong"),)
FILE = s.StudyFile("0" * 64)
MESSAGES = [
    m.Hello("β:1"),
    m.Fetch(1, None, 0),
    m.Loaded(1, Description(("a",), ("r",), {"E": SITE}, ("auto",)), "skfem 1", {"a.msh": "00"}),
    m.Prepared(1),
    m.Rejected(1, "input", PROBLEMS),
    m.Answer(2, Outcome(X, X[:, :, None], {1: "no"}, X, (Notice("code", "text"),)), 0.5),
    m.Operated(2, {"cells": [np.arange(3), None], "held": X > 1}),
    m.Bye(),
    m.Welcome((1, 2)),
    m.Refused("no"),
    m.Load(1, ModelSpec({"backend": "x", "list": [1, 2.5, {"k": True}]}, {"a": 1.0}), 3.0),
    m.Chunk(1, "a.msh", 0, 2, b"ab"),
    m.Prepare(1),
    m.Run(2, 1, Batch(X, "adjoint", X)),
    m.Operate(2, 1, "picture", {"x": X[0]}),
    m.Unload(1),
    m.Ping(),
    s.Upload(FILE, 2, 0, b"ab"),
    s.Submit("token", "a.toml", "text", {"a.msh": FILE}, ("seed=1",), "form", 3),
    s.Status(),
    s.Cancel(1),
    s.Download(1, "results.json", 0),
    s.Uploaded(2),
    s.Downloaded(2, b"ab"),
    s.Studies((s.StudyStatus(1, "a.toml", "failed", problems=PROBLEMS),), 2),
]
PLAIN = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.builds(msgpack.ExtType, st.integers(0, 4), st.binary(max_size=40)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)


def assert_message_or_protocol_error(data):
    with suppress(ProtocolError):
        assert isinstance(decode(data), m.Message)


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_a_message_survives_the_wire(message):
    assert repr(decode(encode(message))) == repr(message)


def test_every_message_and_field_is_tested_and_documented():
    assert {type(message) for message in MESSAGES} == set(codec._KINDS.values())
    rows = (ROOT / "docs" / "protocol.md").read_text("utf-8").splitlines()
    for message in MESSAGES:
        body = msgpack.unpackb(encode(message), strict_map_key=False)
        row = next(row for row in rows if row.startswith(f"| `{body['type']}` |"))
        assert all(f"`{key}`" in row for key in body.keys() - {"v", "type"}), row


def test_the_bytes_are_as_documented():
    array = msgpack.ExtType(1, struct.pack("<3Q2d", 2, 1, 2, 1.5, -2.0))
    body = {"v": 1, "type": "run", "job": 7, "model": 3, "batch": {"x": array}, "later": 1}
    run = decode(msgpack.packb(body))
    assert (run.job, run.model, run.batch.x.tolist()) == (7, 3, [[1.5, -2.0]])
    assert msgpack.unpackb(encode(run))["batch"]["x"] == array


@given(arrays.arrays(st.sampled_from(["<f8", ">f8"]), arrays.array_shapes(min_dims=0, min_side=0)))
def test_arrays_keep_every_bit(array):
    back = decode(encode(m.Operated(1, {"a": array.T}))).result["a"]
    assert back.shape == array.T.shape and back.flags.writeable and back.flags.aligned
    assert back.tobytes() == array.T.astype("<f8").tobytes()


@settings(max_examples=300)
@given(st.binary(max_size=60))
def test_any_bytes_give_a_message_or_a_protocol_error(data):
    assert_message_or_protocol_error(data)


def test_so_does_any_message_cut_short_or_with_bytes_changed():
    rng = np.random.default_rng(0)
    for data in map(encode, MESSAGES):
        for place in range(len(data)):
            with pytest.raises(ProtocolError):
                decode(data[:place])
            for byte in (0xFF, 0xC1, *rng.integers(256, size=4)):
                assert_message_or_protocol_error(data[:place] + bytes([byte]) + data[place + 1 :])


@settings(max_examples=200)
@given(st.sampled_from(MESSAGES), PLAIN, st.randoms())
def test_so_does_any_message_with_a_value_replaced(message, value, random):
    body = table = msgpack.unpackb(encode(message), strict_map_key=False)
    key = random.choice(list(table))
    while isinstance(table[key], dict) and table[key] and random.random() < 0.7:
        table, key = table[key], random.choice(list(table[key]))
    table[key] = value
    assert_message_or_protocol_error(msgpack.packb(body))


@pytest.mark.parametrize(
    "data",
    [
        b"\x91" * 100_000,  # nested without end
        b"\xdd\xff\xff\xff\xff",  # claims four thousand million items
        b"\x81\x90\x00",  # a list as a key
        msgpack.packb({"v": 1, "x": msgpack.ExtType(1, struct.pack("<3Q", 2, 2**40, 2**40))}),
        msgpack.packb({"v": 1, "x": msgpack.ExtType(1, struct.pack("<2Qd", 1, 2**64 - 1, 0))}),
        msgpack.packb({"v": 1, "type": "prepare", "model": True}),
        msgpack.packb({"v": 1, "type": "run", "job": 1, "model": 1, "batch": {"x": [[1.0]]}}),
    ],
    ids=range(7),
)
def test_these_are_refused(data):
    with pytest.raises(ProtocolError):
        decode(data)


def test_another_version_is_refused_with_both_versions():
    with pytest.raises(VersionError, match=r"version 9, and this side version 1"):
        decode(msgpack.packb({"v": 9, "type": "unheard_of"}))


def test_the_size_limit_holds_both_ways(monkeypatch):
    data = encode(message := m.Chunk(1, "a", 0, 200, bytes(200)))
    monkeypatch.setattr(codec, "MAX_MESSAGE_BYTES", 200)
    with pytest.raises(ProtocolError, match="too large"):
        decode(data)
    with pytest.raises(EncodingError, match="limit"):
        encode(message)


def test_code_cannot_be_sent():
    with pytest.raises(EncodingError, match="not plain data"):
        encode(m.Operated(1, {"f": print}))
