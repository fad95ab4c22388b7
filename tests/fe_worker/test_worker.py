"""The worker's logic, with no socket: messages in, messages out."""

import os
from contextlib import closing
from functools import partial
from pathlib import PureWindowsPath

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fe_worker.backends import Backend
from fe_worker.files import place_of
from fe_worker.hosting import Host, HostedModel
from fe_worker.running import run_batch
from fe_worker.worker import Worker
from protocol import messages as m
from protocol.model import Batch, Description, ModelSpec, Outcome

TABLE = {"backend": "python", "function": "lib/model.py:f", "responses": ["r"]}
LOAD = m.Load(1, ModelSpec(TABLE, {"a": 0.0}))
FILES = {
    "lib/model.py": b"from helper import k\ndef f(a): return k * a\n",
    "lib/helper.py": b"k = 3\n",
}


def worker_in(folder, allow_code=True):
    return Worker("w", partial(HostedModel, host=Host(folder, folder / "work", allow_code)))


def load(worker, message=LOAD):
    """Serve FILES, five bytes at a time."""
    reply = worker.receive(message)
    while isinstance(reply, m.Fetch):
        data, start = FILES.get(reply.name, b""), reply.offset
        error = None if reply.name in FILES else "no such file"
        chunk = m.Chunk(reply.model, reply.name, start, len(data), data[start : start + 5], error)
        reply = worker.receive(chunk)
    return reply


def test_a_model_is_fetched_set_up_once_and_run(tmp_path):
    worker = worker_in(tmp_path)
    loaded = load(worker)
    assert set(loaded.files) == set(FILES)
    assert worker.receive(m.Prepare(1)) == m.Prepared(1)
    answer = worker.receive(m.Run(5, 1, Batch(np.array([[1.0], [2.0]]))))
    assert answer.job == 5 and answer.outcome.values.tolist() == [[3.0], [6.0]]

    assert worker.connected() == [m.Hello("w"), answer]
    worker.receive(m.Welcome((1,)))
    assert worker.receive(LOAD) is loaded
    worker.receive(m.Welcome((2,)))
    assert not list(tmp_path.rglob("*.py"))


def test_two_studies_with_the_same_file_names_stay_apart(tmp_path, monkeypatch):
    worker, start = worker_in(tmp_path), os.getcwd()
    monkeypatch.setitem(FILES, "lib/model.py", b"def f(a):\n import helper\n return helper.k * a")
    with closing(worker):
        for model in (1, 2):
            monkeypatch.setitem(FILES, "lib/helper.py", b"k = %d" % model)
            load(worker, m.Load(model, LOAD.spec))
            worker.receive(m.Prepare(model))
            for other in (model, 1, 1, model):
                answer = worker.receive(m.Run(5, other, Batch(np.ones((1, 1)))))
                assert answer.outcome.values == other
    assert os.getcwd() == start


@pytest.mark.parametrize("backend", ["python", "command", "calculix", "opensees"])
def test_code_needs_the_owners_leave(tmp_path, backend):
    reply = worker_in(tmp_path, False).receive(m.Load(1, ModelSpec({**TABLE, "backend": backend})))
    assert reply.cause == "policy" and "--allow-code" in reply.problems[0].message


def test_a_remote_worker_follows_none_of_the_drivers_paths(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "model.py").write_text("def f(a): return a")
    reply = worker_in(tmp_path).receive(m.Load(1, LOAD.spec, folder=str(tmp_path)))
    assert reply == m.Fetch(1, "lib/model.py", 0)


def test_a_chunk_that_was_not_asked_for_is_not_written(tmp_path):
    worker = worker_in(tmp_path)
    worker.receive(LOAD)
    assert worker.receive(m.Chunk(1, "other.py", 0, 1, b"x")) is None
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.parametrize("x", [np.zeros(1), np.zeros((1, 2)), np.zeros((0, 1))])
def test_a_batch_of_the_wrong_shape_is_rejected(tmp_path, x):
    worker = worker_in(tmp_path)
    load(worker)
    worker.receive(m.Prepare(1))
    assert isinstance(worker.receive(m.Run(5, 1, Batch(x))), m.Rejected)


@given(st.lists(st.sampled_from(["..", ".", "/", "\\", "a", "C:", " ", "nul", "~"])).map("".join))
@example("../../../etc/passwd")
@example("a/../../.. /b")
def test_no_name_leads_out_of_the_folder(name):
    folder = PureWindowsPath("D:/worker")
    parts = place_of(name, folder).relative_to(folder).parts
    assert all(part.strip(". ") and ":" not in part and part != "nul" for part in parts)


def test_different_files_get_different_places(tmp_path):
    names = ["a", "../a", "../../a", "/a", "b/a", "a:", "a%3a"]
    assert len({place_of(name, tmp_path) for name in names}) == len(names)


class Brittle(Backend):
    """Raises for a whole batch if one row is negative."""

    description = Description(("a",), ("r",))

    def evaluate(self, batch):
        if (batch.x < 0).any():
            raise ValueError("negative")
        return Outcome(2 * batch.x)


def test_one_bad_row_does_not_spoil_its_batch():
    backend = Brittle(None)
    backend.vectorised = True
    outcome = run_batch(backend, Batch(np.array([[1.0], [2.0], [-1.0], [4.0], [5.0]])), None)
    assert outcome.errors == {2: "ValueError: negative"}
    np.testing.assert_array_equal(outcome.values[:, 0], [2, 4, np.nan, 8, 10])
