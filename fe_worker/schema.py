"""Prints the JSON Schema of `[model]` for each installed back end, for `betalink schema`."""

import json
from importlib.metadata import entry_points
from typing import Any

from fe_worker.backends import find_backend
from protocol.schema import schema_of


def model_schemas() -> list[dict[str, Any]]:
    schemas = []
    for name in sorted(entry_points(group="betalink.backends").names):
        keys = find_backend(name).keys
        schema: dict[str, Any] = schema_of(keys) if keys else {"type": "object", "properties": {}}
        schema["properties"]["backend"] = {"const": name}
        schema["required"] = sorted({"backend", *schema.get("required", ())})
        schemas.append(schema)
    return schemas


if __name__ == "__main__":
    print(json.dumps(model_schemas()))
