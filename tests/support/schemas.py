"""Validate real output against the published schemas."""

import json
from pathlib import Path

import jsonschema

FOLDER = Path(__file__).parents[2] / "schemas"


def validate(name, instance):
    """`name` is reading, event, notice, dead-letter or settings."""
    jsonschema.validate(instance, json.loads((FOLDER / f"{name}.schema.json").read_text()))
