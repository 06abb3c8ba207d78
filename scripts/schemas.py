"""Write schemas/ from the code: `python -m scripts.schemas`."""

import json
from pathlib import Path

import msgspec

from swcpd_stream.events import (
    Cohort,
    DeadLetter,
    Event,
    Heartbeat,
    Incident,
    Mark,
    Notice,
    Receipt,
    Status,
)
from swcpd_stream.settings.catalogue import (
    MATCH,
    MATCH_LABELS,
    OPTIONS,
    PROFILE_OPTIONS,
    SECRET_FILES,
    Option,
)

FOLDER = Path(__file__).parents[1] / "schemas"
DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}

READING = {
    "title": "Reading",
    "description": "The plainest record, which needs no settings. docs/payloads.md has the others.",
    "type": "object",
    "properties": {
        "device": {
            "description": "Without it, the Kafka key names the device.",
            "type": ["string", "integer"],
            "minLength": 1,
        },
        "ts": {
            "description": "An epoch in s, ms, µs or ns, or ISO 8601. Else Kafka's timestamp.",
            "type": ["number", "string", "null"],
        },
    },
    "additionalProperties": {
        "description": "Every number is a feature, named by its dotted path. Null masks it."
    },
    "minProperties": 1,
}


def files() -> dict[str, str]:
    schemas = {
        "reading": READING,
        "event": _schema_of(Event),
        "incident": _schema_of(Incident),
        "notice": _schema_of(Notice),
        "dead-letter": _schema_of(DeadLetter),
        "status": _schema_of(Status),
        "receipt": _schema_of(Receipt),
        "heartbeat": _schema_of(Heartbeat),
        "cohort": _schema_of(Cohort),
        "mark": _schema_of(Mark),
        "settings": _settings(),
    }
    return {
        f"{name}.schema.json": json.dumps(DIALECT | schema, indent=2) + "\n"
        for name, schema in schemas.items()
    }


def _settings() -> dict[str, object]:
    def properties(options: dict[str, Option]) -> dict[str, object]:
        return {key: {**o.parser.schema, "description": o.help} for key, o in options.items()}

    profile = {
        "type": "object",
        "properties": properties(PROFILE_OPTIONS),
        "anyOf": [{"required": [option.key]} for option in (MATCH, MATCH_LABELS)],
        "additionalProperties": False,
    }
    return {
        "title": "Settings",
        "type": "object",
        "properties": {
            **properties(OPTIONS),
            **{
                file_key: {"type": "string", "description": f"A file that holds {key}."}
                for file_key, key in SECRET_FILES.items()
            },
            "profile": {"type": "array", "items": profile},
            "kafka": {"type": "object", "description": "Kafka client properties."},
        },
        "additionalProperties": False,
    }


def _schema_of(struct: type) -> dict[str, object]:
    parts = msgspec.json.schema(struct)["$defs"]
    schema: dict[str, object] = parts.pop(struct.__name__)
    return schema | ({"$defs": parts} if parts else {})


if __name__ == "__main__":
    for name, text in files().items():
        (FOLDER / name).write_text(text)
