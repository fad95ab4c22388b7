import json
import tomllib

import pytest
from jsonschema import Draft7Validator

from reliability_server.cli.examples import find_examples
from tests.support import EXAMPLES, betalink


def test_the_schema_admits_the_examples_and_catches_slips():
    schema = json.loads(betalink("schema").stdout)
    Draft7Validator.check_schema(schema)
    validator = Draft7Validator(schema)
    for path in find_examples().values():
        validator.validate(tomllib.loads(path.read_text("utf-8")))

    foundation = (EXAMPLES / "foundation.toml").read_text()
    for word in ("poisson", "plane_strain", "separable", "target_cov", '"form"', "pressure ="):
        misspelt = foundation.replace(word, word[:2] + word[3:])
        if validator.is_valid(tomllib.loads(misspelt)):
            pytest.fail(f"a misspelt {word} passes")
