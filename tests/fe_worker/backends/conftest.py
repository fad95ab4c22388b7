import importlib.util
import shutil
import socket
import subprocess
import sys
import time

import pytest

from tests.support import backend, require


@pytest.fixture
def start():
    """As `support.backend`, and closes what it made."""
    made = []

    def start(*arguments, **names):
        made.append(backend(*arguments, **names))
        return made[-1]

    yield start
    for each in made:
        each.close()


@pytest.fixture
def ccx():
    require(shutil.which("ccx"), "CalculiX")


@pytest.fixture
def opensees():
    require(importlib.util.find_spec("openseespy"), "OpenSeesPy")


@pytest.fixture(scope="module")
def serve():
    """Starts a UM-Bridge server script on a free loopback port, and gives its address."""
    require(importlib.util.find_spec("umbridge"), "umbridge")
    servers = []

    def serve(script):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        servers.append(subprocess.Popen([sys.executable, "-B", script, str(port)], **quiet))
        while servers[-1].poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return f"http://127.0.0.1:{port}"
            time.sleep(0.05)
        pytest.fail(f"{script} did not start")

    yield serve
    for server in servers:
        server.kill()
        server.wait()
