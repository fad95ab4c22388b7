import os
import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from protocol.errors import InputError
from protocol.model import Batch, FieldBasis
from tests.support import ROOT

NAMES = {"variables": {"a": 2.0}}
TABLE = {
    "backend": "command",
    "command": [sys.executable, "-S", "solver.py"],
    "templates": ["in.txt"],
    "responses": {"y": {"file": "out.txt", "pattern": "y"}},
}
HEAD = """
import os, sys, time
a = float(open('in.txt', encoding='utf-8').read().split()[-1])
def answer(y): open('out.txt', 'w').write(f'y = {y}')
"""
# A child, and a grandchild that leaves both its parent and the process group.
TREE = """
def note(): open(os.environ['PIDS'], 'a').write(f'{os.getpid()}\\n')
note()
if not os.fork():
    note()
    if not os.fork():
        if sys.platform == 'linux': os.setsid()
        if os.fork(): os._exit(0)
        note()
    time.sleep(280); os._exit(0)
while len(open(os.environ['PIDS']).read().split()) < 3: time.sleep(0.01)
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def prepare(folder, body):
    folder.mkdir(exist_ok=True)
    (folder / "solver.py").write_text(HEAD + textwrap.dedent(body))
    (folder / "in.txt").write_text("a {{a}}")
    return folder


def run(made, *values):
    return made.evaluate(Batch(np.array(values, dtype=float).reshape(len(values), -1)))


def pids(folder):
    return [int(pid) for pid in (folder / "pids").read_text().split()]


def alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_solver_that_reads_its_standard_input(tmp_path, start):
    folder = prepare(tmp_path, "answer(3 * float(input().split()[1]))")
    assert run(start(TABLE | {"stdin": "in.txt"}, folder, **NAMES), 5).values.item() == 15
    with pytest.raises(InputError, match="stdin: is not among the templates or files"):
        start(TABLE | {"stdin": "other.txt"}, folder, **NAMES)
    with pytest.raises(InputError, match="give an input file as `stdin`"):
        start(TABLE | {"command": [*TABLE["command"], "<", "in.txt"]}, folder, **NAMES)


def test_twelve_runs_at_once_keep_apart_in_a_path_with_spaces_and_accents(tmp_path, start):
    body = """
        open('scratch', 'x').write(str(a))
        open(os.path.join(os.environ['GATE'], str(a)), 'x').close()
        while len(os.listdir(os.environ['GATE'])) < 12: time.sleep(0.05)
        answer(2 * float(open('scratch').read()))
    """
    folder = prepare(tmp_path / "étude à l'essai", body)
    (gate := tmp_path / "gate").mkdir()
    made = [start(TABLE | {"environment": {"GATE": str(gate)}}, folder, **NAMES) for _ in range(12)]
    with ThreadPoolExecutor(12) as pool:
        outcomes = list(pool.map(run, made, range(12)))
    assert [outcome.values.item() for outcome in outcomes] == list(range(0, 24, 2))
    assert not list((folder / "workspace").iterdir())


@pytest.mark.parametrize(
    ("body", "keys", "cause"),
    [
        ("answer(1); sys.exit(7)", {}, "exit status 7"),
        pytest.param("answer(1); os.kill(os.getpid(), 9)", {}, "crashed", marks=posix),
        ("pass", {}, "did not write out.txt"),
        ("open('out.txt', 'wb').write(bytes(range(256)))", {}, "cannot read y from out.txt"),
        ("answer('*****')", {}, "'*****' is not a finite number"),
        ("answer(1); os.utime('out.txt', (1e9, 1e9))", {}, "out.txt is stale"),
        ("pass", {"files": ["out.txt"]}, "out.txt is stale"),
        ("answer(1); print('FATAL: singular')", {"fail_on": "^FATAL"}, "'FATAL: singular'"),
    ],
)
def test_a_failed_run_keeps_its_folder_and_shows_its_log(tmp_path, start, body, keys, cause):
    prepare(tmp_path, f"if a > 0: answer(a); sys.exit()\nprint('last words', flush=True)\n{body}")
    (tmp_path / "out.txt").write_text("y = 5")  # from a run by hand
    outcome = run(start(TABLE | keys, tmp_path, **NAMES), 1, -1, 2)
    np.testing.assert_equal(outcome.values[:, 0], [1, np.nan, 2])
    (kept,) = (tmp_path / "workspace").iterdir()
    assert (kept / "in.txt").read_text() == "a -1.0\n"
    assert all(text in outcome.errors[1] for text in (cause, str(kept), "| last words"))


@posix
def test_the_time_limit_ends_the_whole_tree(tmp_path, start):
    prepare(tmp_path, "if a > 0: answer(a); sys.exit()" + TREE + "time.sleep(280)")
    keys = {"timeout": 5, "environment": {"PIDS": str(tmp_path / "pids")}}
    made = start(TABLE | keys, tmp_path, **NAMES)
    assert "time limit, model.timeout = 5 s" in run(made, -1).errors[0]
    wait_until(lambda: not any(map(alive, pids(tmp_path))))
    assert run(made, 3).values.item() == 3


@posix
def test_a_solver_that_ends_well_leaves_nothing_either(tmp_path, start):
    prepare(tmp_path, TREE + "answer(a)")
    made = start(TABLE | {"environment": {"PIDS": str(tmp_path / "pids")}}, tmp_path, **NAMES)
    assert run(made, 3).values.item() == 3
    wait_until(lambda: not any(map(alive, pids(tmp_path))))


@posix
@pytest.mark.parametrize(("victim", "ending"), [("driver", 2), ("driver", 9), ("worker", 9)])
def test_the_tree_ends_with_the_driver_or_the_worker(tmp_path, victim, ending):
    prepare(tmp_path, TREE + "time.sleep(280)")
    (tmp_path / "study.toml").write_text("""
        variables.a = { distribution = "normal", mean = 2, std = 1 }
        limit_states.g = "y"
        [model]
        backend = "command"
        command = ["python", "solver.py"]
        templates = "in.txt"
        responses.y.pattern = "y"
    """)
    (tmp_path / "pids").touch()
    driver = "from reliability_server.cli import main; main()"
    worker = (
        "import numpy, pathlib, protocol.model as m, tests.support as s, sys;"
        f"s.backend({TABLE}, pathlib.Path(sys.argv[1]), **{NAMES})"
        ".evaluate(m.Batch(numpy.ones((1, 1))))"
    )
    arguments = [driver, "run", tmp_path / "study.toml", "--workers", "1"]
    with subprocess.Popen(
        [sys.executable, "-c", *(arguments if victim == "driver" else [worker, tmp_path])],
        cwd=ROOT,
        env=os.environ | {"PIDS": str(tmp_path / "pids")},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_until(lambda: len(pids(tmp_path)) == 3 or process.poll() is not None)
        finally:
            os.killpg(process.pid, ending)
    assert len(pids(tmp_path)) == 3
    wait_until(lambda: not any(map(alive, pids(tmp_path))))
    wait_until(lambda: not list(tmp_path.rglob("run-*")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_templates_as_people_save_them(tmp_path, start, encoding):
    prepare(tmp_path, "answer(a * (open('in.txt', encoding='utf-8').read() == 'é²\\n3.0\\n'))")
    (tmp_path / "modèle 1.txt").write_bytes("é²\r\n{{côté}}\r\n".encode(encoding))
    table = TABLE | {"templates": {"in.txt": "modèle 1.txt"}}
    assert run(start(table, tmp_path, variables={"côté": 1.0}), 3).values.item() == 3


@posix
def test_a_program_beside_the_study_takes_arguments_with_no_shell(tmp_path, start):
    (tmp_path / "my solver").write_text('#!/bin/sh\necho "y $1 n ${#2}"')
    responses = {"y": {"pattern": "y"}, "n": {"pattern": "n"}}
    table = {"backend": "command", "command": ["./my solver", "{{2 * a}}", "* ; $HOME"]}
    made = start(table | {"responses": responses}, tmp_path, **NAMES)
    assert run(made, 4).values.tolist() == [[8, 9]]


@pytest.mark.parametrize("flags", [[], ["-u"]])
def test_an_installed_program_that_changes_gets_another_version(flags, tmp_path, start):
    table = TABLE | {"command": [sys.executable, *flags, str(tmp_path / "solver.py")]}
    made = [start(table, prepare(tmp_path, body), **NAMES) for body in ("1", "2", "1")]
    first, second, third = (each.description.version for each in made)
    assert first == third != second


def test_a_script_that_is_edited_during_a_study_fails_the_later_runs(tmp_path, start):
    made = start(TABLE, prepare(tmp_path, "answer(a)"), **NAMES)
    made.set_fields({})
    prepare(tmp_path, "answer(2 * a)")
    assert "solver.py has changed" in run(made, 1).errors[0]


def test_a_field_at_points_from_a_file(tmp_path, start):
    prepare(tmp_path, "answer(sum(eval(line) for line in open('in.txt')))")
    (tmp_path / "in.txt").write_text("{{#}} * {{k}}")
    (tmp_path / "points.csv").write_text("Centres, x and y\nY;X;weight\n1;0;2\n3;5;4\n", "utf-16")
    made = start(TABLE | {"fields": {"k": {"file": "points.csv"}}}, tmp_path, fields={"k": 1.0})
    site = made.description.fields["k"]
    assert site.points.tolist() == [[0, 1], [5, 3]] and site.weights.tolist() == [2, 4]
    made.set_fields({"k": FieldBasis(np.array([10.0, 20.0]), np.array([[1.0], [-1.0]]))})
    assert run(made, 3).values.item() == 1 * 13 + 2 * 17


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": ["no-such-solver"]}, "command: the program 'no-such-solver' was not found"),
        ({"command": "solver -i job"}, 'give a list of arguments: ["solver", "-i", "job"]'),
        ({"command": [sys.executable, "{{b}}"]}, "command[1]: {{b}}: unknown name 'b'"),
        ({"templates": ["absent.txt"]}, "templates: there is no file absent.txt"),
        ({"templates": {"../in.txt": "in.txt"}}, "must lie in the run's own folder"),
        ({"templates": ["solver.py"]}, "no input reaches the solver"),
        ({"command": [sys.executable, "{{k[1]}}"]}, "fields.k: is missing"),
        ({"command": [sys.executable, "{{k[2]}}"], "fields": {"k": {"points": [0]}}}, "too few"),
        ({"fields": {"K": {"points": [0]}}}, "did you mean 'k'"),
        ({"fields": {"k": {"points": [0, 2], "box": [0, 1]}}}, "does not hold all the points"),
        ({"timeout": "1,5"}, "decimal comma"),
    ],
)
def test_bad_input(tmp_path, start, keys, message):
    with pytest.raises(InputError) as caught:
        start(TABLE | keys, prepare(tmp_path, ""), **NAMES, fields={"k": 1.0})
    assert message in str(caught.value)
