"""Who gets in, and which files they may have."""

import stat

import pytest

from protocol.connection import tcp_address
from protocol.errors import InputError
from protocol.keys import read_key
from reliability_server.pool import admission
from reliability_server.pool.files import StudyFolder
from tests.pool_support import posix_only
from tests.support import betalink


@posix_only
def test_one_command_makes_keys_that_only_their_owner_can_read(tmp_path):
    keys = tmp_path / "keys"
    assert betalink("keys", keys, umask=0).returncode == 0
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in keys.iterdir()}
    assert modes == dict.fromkeys(["driver.key", "worker.key", "client.key", "admitted.txt"], 0o600)
    driver = read_key(keys / "driver.key")

    listed = betalink("keys", keys, "--add", "anna", "--client", "--revoke", "client").stdout
    assert listed.split("Admitted:")[1].split() == ["worker", "worker", "client", "anna"]
    assert read_key(keys / "anna.key").driver == driver.public
    assert read_key(keys / "driver.key") == driver

    (keys / "anna.key").chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        read_key(keys / "anna.key")


def test_bad_keys_and_names_are_refused(tmp_path):
    admission.make_keys(tmp_path)
    for name in ("../out", "driver", "two words"):
        with pytest.raises(InputError, match="name"):
            admission.admit(tmp_path, name, "worker")
    with pytest.raises(InputError, match="did you mean 'worker'"):
        admission.revoke(tmp_path, "worke")
    path = tmp_path / "worker.key"
    for text in ("nonsense", path.read_text().replace("secret = '", "secret = 'x")):
        path.write_text(text)
        with pytest.raises(InputError, match="not a key file"):
            read_key(path)
    (tmp_path / "driver.key").unlink()
    with pytest.raises(InputError, match="another driver's"):
        admission.make_keys(tmp_path)
    assert not (tmp_path / "driver.key").exists()
    (tmp_path / "admitted.txt").write_text("\nworker short name")
    with pytest.raises(InputError, match="line 2"):
        admission.read_admitted(tmp_path)


def test_an_address_is_tcp_with_a_port():
    assert tcp_address("node1:5555") == tcp_address("tcp://node1:5555") == "tcp://node1:5555"
    for text in ("node1", "ipc:///a", "udp://a:1", "tcp://a:70000", "tcp://a:1;b:2"):
        with pytest.raises(InputError, match="tcp://HOST:PORT"):
            tcp_address(text)
    for text in ("tcp://*:5555", "tcp://node1:0", "tcp://node1:*"):
        assert tcp_address(text, listening=True) == text
        with pytest.raises(InputError, match="only for --listen"):
            tcp_address(text)


@posix_only
def test_only_a_studys_own_files_are_served(tmp_path):
    deck = "*INCLUDE, INPUT=parts/nodes.inp\n*INCLUDE, INPUT=..\\lib\\steel.inp\n.env link worker"
    served = {
        "study/deck.inp": deck,
        "study/parts/nodes.inp": "",
        "lib/steel.inp": "",
        "m/a.msh": "",
    }
    others = ["study/taxes.txt", "study/.env", "private/nodes.inp", "nodes.inp", "m/b.msh"]
    for name, text in (served | dict.fromkeys(others, "")).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    study = tmp_path / "study"
    (study / "link").symlink_to(tmp_path / "private" / "nodes.inp")
    admission.make_keys(study)

    folder = StudyFolder(study, {"deck": "./deck.inp", "more": [{"mesh": "../m/a.msh"}]})
    for name in ("deck.inp", "parts/nodes.inp", "../lib/steel.inp", "../m/a.msh"):
        assert folder.find(name).samefile(study / name)
    refused = [f"../{name}" for name in others] + [str(tmp_path / name) for name in others]
    for name in [*refused, "link", "worker.key", "parts", "absent", "\0"]:
        with pytest.raises(InputError, match="that may be sent"):
            folder.find(name)
