"""Each example is whole once it is copied out. Their numbers have their own tests."""

import tomllib

import pytest

from reliability_server import Study
from reliability_server.cli.examples import find_examples, init

SELF_CONTAINED = [
    name
    for name, path in find_examples().items()
    if tomllib.loads(path.read_text("utf-8")).get("model", {}).get("backend")
    not in ("calculix", "opensees", "umbridge")
]


@pytest.mark.parametrize("name", SELF_CONTAINED)
def test_a_copy_passes_its_check(name, tmp_path):
    init(name, tmp_path)
    assert Study.load(tmp_path / f"{name}.toml").check(workers=1).passed
