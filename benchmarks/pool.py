"""The pool beside bare ZeroMQ, multiprocessing and Dask.

    python -m benchmarks.pool [round_trip] [throughput] [scaling] [busy] [memory] [interrupt]

The peers keep no store. Dask's 64 workers are 2 processes of 32 threads.
Linux and macOS only.
"""

import json
import multiprocessing
import os
import signal
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
import tomllib
from contextlib import ExitStack, contextmanager
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import zmq  # noqa: E402

from benchmarks.pool_models import sleepy, trivial  # noqa: E402
from protocol.model import Batch, ModelSpec  # noqa: E402
from reliability_server.pool.opening import open_model  # noqa: E402
from reliability_server.pool.settings import PoolSettings  # noqa: E402
from reliability_server.progress import Progress  # noqa: E402

HERE = Path(__file__).parent
FINE = HERE.parent / "examples" / "foundation_fine.toml"
RNG = np.random.default_rng(0)
ECHO = """
import sys, zmq
socket = zmq.Context().socket(zmq.DEALER)
socket.connect(sys.argv[1])
socket.send(b"")
while True:
    socket.send(socket.recv())
"""
STUDY = """
[variables]
a = {{ distribution = "normal", mean = 4.0, std = 1.0 }}
b = {{ distribution = "normal", mean = 0.0, std = 1.0 }}
[model]
backend = "python"
function = "{folder}/pool_models.py:{function}"
responses = ["r"]
vectorised = true
[limit_states]
g = "r"
[[analyses]]
method = "monte_carlo"
target_cov = 1e-4
max_evaluations = {samples}
"""


class Workers(Progress):
    alive = 0

    def workers_changed(self, alive):
        self.alive = alive


@contextmanager
def betalink(function, workers, store, vectorised=False):
    """A function from rows to their outcome, with every worker set up."""
    table = {"backend": "python", "function": f"pool_models.py:{function.__name__}"}
    spec = ModelSpec({**table, "responses": ["r"], "vectorised": vectorised}, {"a": 0, "b": 0})
    with tempfile.TemporaryDirectory() as folder:
        settings, seen = PoolSettings(workers, results=Path(folder), store=store), Workers()
        with open_model(spec, HERE, settings, seen) as model:
            model.set_fields({})
            while seen.alive < workers:
                model.evaluate(Batch(rows(workers)))
            model.evaluate(Batch(rows(4 * workers)))
            yield lambda x: model.evaluate(Batch(x))


@contextmanager
def processes(function, workers):
    with multiprocessing.get_context("fork").Pool(workers) as pool:
        yield lambda x: pool.starmap(function, x.tolist())


@contextmanager
def dask(function, workers, threads=1, chunk=1):
    from distributed import Client

    layout = {"n_workers": workers, "threads_per_worker": threads, "host": "127.0.0.1"}
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(**layout, **quiet, silence_logs=50) as client:

        def evaluate(x):
            parts = np.array_split(x, -(-len(x) // chunk))
            return client.gather(client.map(each, parts, function=function, pure=False))

        evaluate(rows(workers * threads))
        yield evaluate


def each(x, function):
    return np.array([function(*row) for row in x.tolist()])


@contextmanager
def echo():
    """The same pair of sockets as the pool's, with about as many bytes."""
    with tempfile.TemporaryDirectory() as folder, zmq.Context().socket(zmq.ROUTER) as socket:
        socket.bind(address := f"ipc://{folder}/echo")
        with subprocess.Popen([sys.executable, "-c", ECHO, address]) as process:
            message = [socket.recv_multipart()[0], bytes(128)]
            try:
                yield lambda _: (socket.send_multipart(message), socket.recv_multipart())
            finally:
                process.kill()


def rows(count, columns=2):
    return RNG.normal(size=(count, columns))


def timed(evaluate, x):
    started = time.perf_counter()
    evaluate(x)
    return time.perf_counter() - started


def round_trip():
    with ExitStack() as stack:
        ways = {
            "multiprocessing": stack.enter_context(processes(trivial, 1)),
            "echo": stack.enter_context(echo()),
            "plain": stack.enter_context(betalink(trivial, 1, store=False)),
            "stored": stack.enter_context(betalink(trivial, 1, store=True)),
        }
        times = {name: [] for name in ways}
        for _ in range(10):  # in turns, so that all meet the same noise
            for name, evaluate in ways.items():
                times[name] += [timed(evaluate, x[None]) for x in rows(300)]
    with dask(trivial, 1) as evaluate:
        times["dask"] = [timed(evaluate, x[None]) for x in rows(50)]
    median = {name: statistics.median(values) for name, values in times.items()}
    cell = {n: f"{1e6 * t:,.0f} µs ({t / median['echo']:.1f} ×)" for n, t in median.items()}
    name = f"Round trip of one run; a bare echo takes {1e6 * median['echo']:.0f} µs"
    yield name, "≤ 3 ×", cell["plain"], cell["multiprocessing"], cell["dask"]
    yield "The same with the store on", "", cell["stored"], "", ""


def throughput():
    def rate(way, batches=6):
        with way as evaluate:
            seconds = sum(timed(evaluate, rows(50_000)) for _ in range(batches))
        return f"{batches * 50_000 / seconds:,.0f}"

    peers = rate(processes(trivial, 2)), rate(dask(trivial, 2, chunk=5000))
    yield (
        "Trivial runs a second, store on, 2 workers",
        "≥ 100,000",
        rate(betalink(trivial, 2, True)),
        *peers,
    )
    yield "The same with `vectorised = true`", "", rate(betalink(trivial, 2, True, True)), "", ""
    analysis = monte_carlo("trivial", 10**6, 2)
    cell = f"{analysis['evaluations'] / analysis['seconds']:,.0f}"
    yield "Not vectorised, through `betalink run`, for 1e6 samples", "≥ 100,000", cell, "", ""


_backend = None


def solve_fine(*x):
    """For the peers: the same back end, set up once in each process."""
    global _backend
    if _backend is None:
        from fe_worker.backends import Context, find_backend
        from reliability_server.probability.fields.expand import expand_fields

        plan = fine_plan()
        _backend = find_backend("skfem")(Context(plan.spec, Path, Path()))
        _backend.set_fields(expand_fields(plan.fields, _backend.description.fields, []).bases)
    is_warm_up = len(x) == 2
    return 0 if is_warm_up else _backend.evaluate(Batch(np.array([x]))).values


def fine_plan():
    from reliability_server.study.plan import make_plan
    from reliability_server.study.source import Source

    return make_plan(Source(tomllib.loads(FINE.read_text("utf-8"))))


def scaling():
    from benchmarks.pool import solve_fine  # by its importable name, for Dask's workers
    from reliability_server.study.setup import set_up

    plan = fine_plan()

    @contextmanager
    def ours(workers):
        with tempfile.TemporaryDirectory() as folder:
            settings = PoolSettings(workers, results=Path(folder))
            with set_up(
                plan, lambda s: open_model(s, HERE, settings, Progress()), Progress()
            ) as up:
                known = {**plan.spec.variables, **plan.spec.constants}
                means.extend([] if means else [known[name] for name in up.model.description.inputs])
                yield lambda x: up.model.evaluate(Batch(x))

    def samples(count):
        terms = sum(field.terms for field in plan.fields.values())
        return np.hstack([np.tile(means, (count, 1)), rows(count, terms)])

    def gain(way):
        with way(1) as one, way(2) as two:
            one(samples(20)), two(samples(100))
            pairs = [(timed(one, samples(200)), timed(two, samples(200))) for _ in range(3)]
        slow, fast = np.min(pairs, axis=0)
        return f"{slow / fast:.2f} × ({200 / fast:.0f} runs/s)"

    means = []
    ways = ours, lambda n: processes(solve_fine, n), lambda n: dask(solve_fine, n, chunk=10)
    yield "2 workers against 1, on foundation_fine", "≥ 1.8 ×", *map(gain, ways)


def busy():
    def share(way):
        with way as evaluate:
            return f"{100 * 20 * 0.2 / timed(evaluate, rows(20 * 64)):.1f} %"

    ways = betalink(sleepy, 64, True), processes(sleepy, 64), dask(sleepy, 2, threads=32)
    yield "64 workers busy, on runs that sleep 0.2 s", "≥ 90 %", *map(share, ways)
    analysis = monte_carlo("sleepy", 4000, 64)
    cell = f"{100 * analysis['evaluations'] * 0.2 / 64 / analysis['seconds']:.1f} %"
    yield "The same through `betalink run`, for 4,000 Monte Carlo samples", "≥ 90 %", cell, "", ""


def monte_carlo(function, samples, workers):
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--json", "--workers", str(workers), "--set", "model.vectorised=false"]
        done = subprocess.run(
            [*run_command(folder, function, samples), *flags], capture_output=True
        )
    return json.loads(done.stdout)["analyses"][0]


def run_command(folder, function, samples):
    study = Path(folder, "study.toml")
    study.write_text(STUDY.format(folder=HERE, function=function, samples=samples))
    return [Path(sysconfig.get_path("scripts"), "betalink"), "run", study]


def interrupt():
    def delay(function):
        with tempfile.TemporaryDirectory() as folder:
            command = run_command(folder, function, 10**9)
            with subprocess.Popen(command, stderr=subprocess.DEVNULL) as driver:
                time.sleep(4)
                started = time.perf_counter()
                driver.send_signal(signal.SIGINT)
                assert driver.wait() == 130
                return f"{time.perf_counter() - started:.2f} s"

    yield "From Ctrl-C to the exit, at full speed", "≤ 2 s", delay("trivial"), "", ""
    yield "The same while the solver holds the GIL", "≤ 2 s", delay("stuck"), "", ""


def memory():
    def peak(samples):
        with tempfile.TemporaryDirectory() as folder:
            command = run_command(folder, "trivial", samples)
            # A child's peak starts from its parent's, so a small parent stands between.
            meter = (
                "import os, subprocess, sys;"
                "p = subprocess.Popen(sys.argv[1:], stdout=-3, stderr=-3);"
                "_, status, use = os.wait4(p.pid, 0); assert status >> 8 == 3; print(use.ru_maxrss)"
            )
            size = int(subprocess.check_output([sys.executable, "-c", meter, *command]))
        return size / (2**20 if sys.platform == "darwin" else 2**10)

    few, many = peak(10**5), peak(10**6)
    cell = f"{few:.0f} and {many:.0f} MiB ({many / few:.2f} ×)"
    yield "The driver's peak memory at 1e5 and 1e6 samples, store on", "flat", cell, "", ""


if __name__ == "__main__":
    measures = {f.__name__: f for f in (round_trip, throughput, scaling, busy, memory, interrupt)}
    print("| Measure | Target | Betalink | multiprocessing | Dask |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or measures:
        for row in measures[name]():
            print("|", " | ".join(row), "|", flush=True)
