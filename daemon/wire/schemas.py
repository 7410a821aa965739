"""Writes the messages' JSON Schemas: python -m jjswitch.daemon.wire.schemas OUTPUT_DIRECTORY"""

import json
import sys
from pathlib import Path
from typing import Any

from jjswitch.records.models import Job

from .messages import TOPICS, ControlRequest, Reply


def build_schemas() -> dict[str, dict[str, Any]]:
    output_models = {**TOPICS, "reply": Reply, "job": Job}
    return {
        "request": ControlRequest.model_json_schema(),
        **{
            name: model.model_json_schema(mode="serialization")
            for name, model in output_models.items()
        },
    }


if __name__ == "__main__":
    for name, schema in build_schemas().items():
        Path(sys.argv[1], f"{name}.json").write_text(json.dumps(schema, indent=1) + "\n", "utf-8")
