"""The examples of docs/payloads.md are true."""

import math
import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pytest

from swcpd_stream.monitor.births import resolve_all
from swcpd_stream.readings.batch import REASONS, Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.selection import select_features
from swcpd_stream.readings.times import parse_times
from swcpd_stream.settings.load import settings_from
from tests.support.decoding import by_record

PAGE = (Path(__file__).parents[2] / "docs" / "payloads.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(
    r"(?:```toml\n([^`]*)```\n)?```(?:json|influx|mqtt)\n([^`]*)```\n```text\n([^`]*)```", PAGE
)


def test_every_record_on_the_page_is_an_example_that_runs():
    assert len(EXAMPLES) == len(re.findall("```(?:json|influx|mqtt)", PAGE)) > 5


@pytest.mark.parametrize(("toml", "record", "expected"), EXAMPLES, ids=range(len(EXAMPLES)))
def test_example_gives_the_readings_shown(toml, record, expected):
    settings = settings_from(tomllib.loads(toml))
    readings = Decoder(settings.payload).decode(Records([record.encode()], key=lambda _: b"key"))
    readings, lines = resolve_all(readings, settings.payload), []
    for device, time, values, _ in by_record(readings, 1)[0]:
        names = select_features(values, settings.default.features, settings.default.exclude)
        features = " ".join(
            f"{name}={math.nan if values[name] is None else values[name]:g}"
            for name in sorted(names)
        )
        lines.append(
            f"{device} {datetime.fromtimestamp(time / 1e6, UTC):%Y-%m-%dT%H:%M:%SZ} {features}"
        )
    assert lines == expected.splitlines()


def test_every_spelling_gives_the_same_time():
    table = PAGE.partition("| Spelling |")[2].partition("\n\n")[0]
    spellings = re.findall("`([^`]*)`", table)
    times = parse_times(spellings, PayloadSettings()).micros.tolist()
    moment = int(datetime(2026, 1, 13, 14, 30, 5, tzinfo=UTC).timestamp()) * 10**6
    assert spellings and dict(zip(spellings, times, strict=True)) == dict.fromkeys(
        spellings, moment
    )


def test_every_reason_for_a_refusal_is_explained():
    section = PAGE.partition("## Refused records")[2]
    assert tuple(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)) == REASONS
