import unicodedata

import pytest

from protocol.errors import InputError
from protocol.text import decode, read_text

TEXT = 'title = "Träger à 5 €"\nseed = 1\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_files_as_people_save_them(encoding, line_end):
    assert decode(TEXT.replace("\n", line_end).encode(encoding)) == TEXT


def test_a_stray_byte_does_not_garble_the_rest():
    assert decode("σ = 1 # Träger".encode() + " à 5 €".encode("cp1252")) == "σ = 1 # Träger à 5 €"


def test_accents_are_composed():
    assert decode(unicodedata.normalize("NFD", TEXT).encode()) == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "cannot read"), (b"x" * 101, "limit"), (b"\x81\x8d\x8f", "save it as UTF-8")],
)
def test_refusals_name_the_file(tmp_path, content, cause):
    path = tmp_path / "study.toml"
    if content:
        path.write_bytes(content)
    with pytest.raises(InputError, match=cause) as raised:
        read_text(path, 100)
    assert str(path) in str(raised.value)
