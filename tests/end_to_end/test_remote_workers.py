"""`betalink-worker` and a listening driver, over loopback."""

import shutil
import subprocess
import sys
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
import zmq

from protocol import messages as m
from protocol.codec import decode, encode
from protocol.connection import Change, Connection
from protocol.keys import Key, read_key, write_key
from protocol.model import Batch
from reliability_server import Study
from reliability_server.pool import admission
from reliability_server.pool.pool import Pool
from reliability_server.pool.router import Router
from reliability_server.pool.settings import PoolTable
from tests.pool_support import Cluster, Diary, Listener, free_address, numbers, quiet_numbers, until
from tests.support import EXAMPLES, ROOT, betalink

ANYWHERE = "tcp://127.0.0.1:0"


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


@contextmanager
def connected(address, key):
    with Connection(address, key) as connection:
        until(lambda: connection.receive() is Change.CONNECTED)
        yield connection


def test_workers_wait_for_a_driver_fetch_its_files_and_outlive_it(cluster, tmp_path):
    diary = Diary(tmp_path / "study", body="import helper; assert 'far' in helper.__file__")
    (diary.folder / "helper.py").write_text("#" * (m.CHUNK_BYTES + 1))
    address = free_address()
    # Started as on macOS and Windows, which cannot fork.
    spawning = "import fe_worker.supervisor as s, fe_worker.cli as c, sys; s.START_METHOD = 'spawn'"
    prefix = [sys.executable, "-c", f"{spawning}; del sys.argv[1]; c.main()"]
    workers = cluster.worker(address, count=2, prefix=prefix)
    workers.says("starting 2 workers")
    for seed in (0, 1):
        driver = cluster.run(diary.study, "--workers", 0, "--listen", address, "--seed", seed)
        assert (numbers(driver.analysis()) == quiet_numbers(diary)) == (seed == 0)
    workers.terminate()
    assert workers.wait(60) == 0 and not list((tmp_path / "far").iterdir())


def test_a_finite_element_study_with_a_field_needs_no_leave_to_run_code(cluster, tmp_path):
    study = shutil.copy(EXAMPLES / "foundation.toml", tmp_path)
    driver = cluster.run(study, "--method", "form", "--workers", 0, "--listen", ANYWHERE)
    driver.says("Waiting for a worker at tcp://")
    worker = cluster.worker(driver.address, "--wait", 3, code=False)
    local = Study.load(study).run(1, method="form", store=False).analyses[0]
    assert driver.analysis()["beta"] == pytest.approx(local.beta, rel=1e-12)
    assert worker.wait(60) == 0


def test_strangers_get_a_message_and_no_work(cluster, tmp_path):
    diary = Diary(tmp_path / "study")
    admission.admit(cluster.keys, "old", "worker")
    driver = cluster.run(diary.study, "--workers", 0, "--listen", ANYWHERE)
    address = driver.address
    admission.revoke(cluster.keys, "old")
    write_key(cluster.keys / "foreign.key", Key.generate(Key.generate()))
    reasons = {"old": "does not admit", "foreign": "another driver", "client": "is a client's"}
    strangers = {n: cluster.worker(address, "--key", cluster.keys / f"{n}.key") for n in reasons}
    for name, worker in strangers.items():
        assert worker.wait(60) == 2 and reasons[name] in worker.err.read_text()
    driver.says("Refused a key that is not admitted")

    cluster.worker(address, code=False)
    driver.says("gets no work: .*--allow-code")
    assert diary.runs() == [] and driver.poll() is None
    cluster.worker(address, "--key", admission.admit(cluster.keys, "new", "worker"))
    assert numbers(driver.analysis()) == quiet_numbers(diary)


def test_tcp_without_keys_is_refused(tmp_path):
    flags = ("--listen", ANYWHERE, "--keys", tmp_path / "none")
    done = betalink("run", Diary(tmp_path).study, *flags)
    assert done.returncode == 2 and "betalink keys" in done.stderr


def test_nonsense_is_dropped_without_harm(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("reliability_server.pool.router.MAX_MESSAGE_BYTES", 10_000)
    diary, progress = Diary(tmp_path / "study"), Listener()
    key = read_key(cluster.keys / "worker.key")
    with diary.model(1, progress, listen=ANYWHERE, keys=cluster.keys) as model:
        with connected(progress.address, key) as connection:
            for data in (b"", b"\xc1", msgpack.packb([1]), encode(m.Fetch(0, "model.py", 0))):
                connection.send(data)
            connection._socket.send_multipart([encode(m.Hello("in parts")), b"more"])
            connection.send(msgpack.packb({"v": 2, "type": "hello"}))
            assert isinstance(decode(until(connection.receive)), m.Refused)
            connection.send(bytes(20_000))
            assert until(connection.receive) in Change
        with Connection(progress.address, None) as plain:  # no CURVE
            assert [plain.receive() for _ in range(3)] == [None] * 3
        until(lambda: model.evaluate(Batch(np.ones((1, 2)))) and "Refused" in str(progress.said))
    assert "protocol version 2, and this side version 1" in str(progress.said)


def test_a_worker_refuses_a_driver_of_another_version(cluster):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger, socket.rcvtimeo = 0, 100_000
        socket.curve_secretkey = read_key(cluster.keys / "driver.key").secret.encode()
        socket.curve_server = True
        socket.bind(ANYWHERE)
        worker = cluster.worker(socket.last_endpoint.decode())
        address, _ = socket.recv_multipart()
        socket.send_multipart([address, b"\xc1"])
        socket.send_multipart([address, msgpack.packb({"v": 2, "type": "refused"})])
        assert worker.wait(60) == 2
    assert "protocol version 2, and this side version 1" in worker.err.read_text()


def test_a_port_in_use_is_told(cluster):
    with Pool(Router(0, PoolTable(), ANYWHERE, cluster.keys)) as pool:
        second = cluster.start("betalink", "serve", "--listen", pool.link.door, "--workers", 0)
        assert second.wait(60) == 2 and "cannot listen" in second.err.read_text()


def test_the_worker_in_the_protocols_page_works(cluster, tmp_path):
    code = (ROOT / "docs" / "protocol.md").read_text("utf-8").split("```")[1].removeprefix("python")
    diary, progress, address = Diary(tmp_path / "study"), Listener(), free_address()
    command = [sys.executable, "-c", code, address, cluster.keys / "worker.key"]
    worker = cluster.enter_context(subprocess.Popen(command))
    cluster.callback(worker.kill)
    x = np.random.default_rng(0).normal(size=(300, 2))
    with diary.model(0, progress, listen=address, keys=cluster.keys) as model:
        assert np.array_equal(model.evaluate(Batch(x)).values[:, 0], x[:, 0] - x[:, 1])
