"""`swcpd inspect` finds the settings, and its page works unchanged as `--config`."""

import base64
import csv
import json
import tomllib
from datetime import UTC, datetime

import numpy as np
import pytest
from click.testing import CliRunner

from swcpd_stream.advice.findings import Findings
from swcpd_stream.advice.printout import write_findings
from swcpd_stream.advice.sample import TopicSample
from swcpd_stream.cli.main import swcpd
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.readings.batch import Records
from swcpd_stream.settings.load import settings_from
from tests.support.decoding import START, encoded

STEPS, CHANGE = 400, 300
PUMPS = ("p7", "p8", "p9")


def plant(steps=STEPS, period=1):
    """(device, second, temp, rpm), where only p7's temp changes."""
    rng = np.random.default_rng(1)
    for step in range(steps):
        for device in PUMPS:
            temp = rng.normal(70 + 5 * (device == "p7" and step >= CHANGE), 0.5)
            yield device, START + step * period, round(temp, 2), round(rng.normal(1480, 6))


def spelt(second, spelling="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(second, UTC).strftime(spelling)


def save(folder, rows, form="jsonl"):
    path = folder / f"sample.{form}"
    with path.open("w", encoding="utf-8", newline="") as file:
        if form == "jsonl":
            file.writelines(json.dumps(row) + "\n" for row in rows)
        else:
            table = csv.DictWriter(file, rows[0])
            table.writeheader()
            table.writerows(rows)
    return path


def run(*arguments, stdin=None):
    result = CliRunner().invoke(swcpd, list(map(str, arguments)), stdin, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def changes_with(page, path):
    config = path.with_suffix(".toml")
    config.write_text(page, encoding="utf-8")
    events = map(json.loads, run("detect", path, "--config", config).splitlines())
    return [(e["device"], e["features"][0]["name"]) for e in events if e["type"] == "change"]


def prose(page):
    return " ".join(page.replace("#", " ").split())


def inspect_topic(rows, keys=None, partitions=None, **table):
    values = list(map(encoded, rows))
    records = Records(values, np.arange(len(values)) * 10**6, lambda at: keys and keys[at].encode())
    settings = settings_from(table)
    sample = TopicSample("topic t", records, np.array(partitions or [0] * len(values)))
    return write_findings(Findings(sample, settings), settings)


def tags(device, second, temp, rpm, lag=0.0):
    return [
        {"pumpe": device, "ts": second + lag * at, "messung": name, "wert": value}
        for at, (name, value) in enumerate({"temp": temp, "rpm": rpm}.items())
    ]


CASES = {
    "unusual names": (
        lambda: [{"anlage": d, "zeit": spelt(s), "temp": t, "rpm": r} for d, s, t, r in plant()],
        {"device": "anlage"},
    ),
    "epoch and numeric id": (
        lambda: [{"temp": t, "rpm": r, "id": int(d[1]), "t": s * 1000} for d, s, t, r in plant()],
        {"device": "id", "time": "t"},
    ),
    "one device after another": (
        lambda: [{"pump": d, "ts": s, "temp": t, "rpm": r} for d, s, t, r in sorted(plant())],
        {"device": "pump"},
    ),
    "devices within sites": (
        lambda: [
            {"hall": "ab"[d > "p7"], "pump": d, "ts": s, "temp": t, "rpm": r}
            for d, s, t, r in plant()
        ],
        {"device": "pump"},
    ),
    "no time": (
        lambda: [{"pump": d, "temp": t, "rpm": r} for d, _, t, r in plant()],
        {"device": "pump"},
    ),
    "tags": (
        lambda: [row for reading in plant() for row in tags(*reading)],
        {"device": "pumpe", "tag_name": "messung", "tag_value": "wert"},
    ),
    "one series after another": (
        lambda: sorted(
            (row for reading in plant() for row in tags(*reading)),
            key=lambda row: (row["pumpe"], row["messung"]),
        ),
        {"device": "pumpe", "tag_name": "messung", "tag_value": "wert"},
    ),
    "tags far apart": (
        lambda: [row for reading in plant(period=60) for row in tags(*reading, lag=2)],
        {"tag_name": "messung", "join_tolerance": "4s"},
    ),
    "counters and clocks": (
        lambda: [
            {"device": d, "ts": s, "temp": t, "n": (s - START) % 256, "up": (s - START) * 1000}
            | {"rx": s * 1000 + r, "plate": 48_210 + int(d[1])}
            for d, s, t, r in plant()
        ],
        {"exclude": {"n", "up", "rx", "plate"}},
    ),
    "a time that is a duration": (
        lambda: [{"device": d, "time": r / 99, "at": s, "temp": t} for d, s, t, r in plant()],
        {"time": "at"},
    ),
    "day first": (
        lambda: [
            {"device": d, "ts": spelt(s, "%d/%m/%Y %H:%M"), "temp": t}
            for d, s, t, _ in plant(period=3600)
        ],
        {"date_order": "dmy"},
    ),
}


@pytest.mark.parametrize("form", ["jsonl", "csv"])
@pytest.mark.parametrize("case", CASES)
def test_what_names_do_not_show_is_found_from_the_data(tmp_path, case, form):
    rows, expected = CASES[case]
    path = save(tmp_path, rows(), form)
    page = run("inspect", path)
    found = {k: set(v) if k == "exclude" else v for k, v in tomllib.loads(page).items()}
    assert found.items() >= expected.items(), page
    [(device, feature)] = changes_with(page, path)
    assert device.endswith("7") and feature == "temp"


def test_states_and_measurements_of_one_device_are_left_alone(tmp_path):
    rng = np.random.default_rng(2)
    rows = [
        {"ts": START + n // 10, "phase": "abc"[n // 100], "grade": rng.choice(["ok", "bad"])}
        | {"batch_id": f"b{n // 50}", "t": round(rng.normal(20, 1), 1), "level": n % 4}
        | {"energy": 1_700_000_000 + 7 * n + int(rng.integers(5)), "rpm": int(rng.normal(900, 40))}
        for n in range(300)
    ]
    page = run("inspect", save(tmp_path, rows))
    assert tomllib.loads(page) == {"time": "ts"}
    assert "4 features" in page and "a reading every 97ms" in page


@pytest.mark.parametrize("form", ["jsonl", "csv"])
def test_numbers_in_unusual_spellings_are_not_taken_for_devices(tmp_path, form):
    rows = [{"pump": d, "ts": s, "temp": t, "cold": f"({t})"} for d, s, t, _ in plant()]
    rows = [row | {"rpm": f"{row['temp'] * 20:.0f} turns"} for row in rows]
    assert tomllib.loads(run("inspect", save(tmp_path, rows, form)))["device"] == "pump"


def test_page_says_what_was_left_out_the_rate_and_the_warm_up(tmp_path):
    rows = [
        {"device": d, "ts": s, "temp": t, "rssi": -r, "note": "a"} for d, s, t, r in plant(30, 60)
    ]
    text = "".join(json.dumps(row) + "\n" for row in rows) + '{"broken\n'
    page = prose(run("inspect", "-", "--method", "calibrated", "--window", 60, stdin=text))
    assert "rssi (radio or transport metadata)" in page and "note (text)" in page
    assert "a reading every 1m" in page and "120 readings, which is 2 h" in page
    assert "1 record refused (unreadable)" in page


def test_users_settings_are_kept_and_secrets_are_not_printed(tmp_path):
    given = {"device": "@file", "window": 32, "exclude": ["rpm"], "min_effect": {"temp": 1}}
    config = tmp_path / "given.toml"
    config.write_text(
        'device = "@file"\nwindow = 32\nexclude = ["rpm"]\nmin_effect = {temp = 1}\n'
        'group = "g"\ncommit_every = "1s"\nschema_registry = "https://ann:s3cret@r.example"\n'
        '[[profile]]\nmatch = "p*"\nwindow = 128\n'
        '[kafka]\n"security.protocol" = "SASL_SSL"\n"sasl.password" = "s3cret"\n'
    )
    path = save(tmp_path, CASES["unusual names"][0]())
    page = run("inspect", path, "--config", config)
    assert "s3cret" not in page and "sasl.password, schema_registry_auth" in prose(page)
    assert tomllib.loads(page) == given | {
        "time": "zeit",
        "group": "g",
        "commit_every": "1s",
        "schema_registry": "https://r.example",
        "profile": [{"match": "p*", "window": 128}],
        "kafka": {"security.protocol": "SASL_SSL"},
    }


def test_any_names_stay_text_in_the_page(tmp_path):
    odd = 'a"\\\nwindow = 8 #\x1b[2J\x7f\x9b\u202eé'
    rows = [
        {odd: d + odd, "ts": s, "temp": t, "te*": s - START, "n [1], x": s - START}
        for d, s, t, _ in plant()
    ]
    path = save(tmp_path, rows)
    page = run("inspect", path)
    assert all(line.isprintable() for line in page.split("\n"))
    assert tomllib.loads(page).keys() == {"device", "time", "exclude"}
    assert changes_with(page, path) == [("p7" + odd, "temp")]


def test_ambiguous_dates_and_files_without_readings_get_a_message(tmp_path):
    rows = [{"ts": spelt(s + 86_400, "%d/%m/%Y %H:%M:%S"), "x": t} for _, s, t, _ in plant(9)]
    with pytest.raises(FixSettingsError, match="date_order"):
        run("inspect", save(tmp_path, rows))
    with pytest.raises(StopError, match="holds no number"):
        run("inspect", save(tmp_path, [{"device": "a", "note": "hello"}]))


def test_file_or_topic_must_be_named():
    assert CliRunner().invoke(swcpd, ["inspect"]).exit_code == 2


def test_device_on_several_partitions_is_reported():
    rows = [{"device": d, "ts": s, "temp": t} for d, s, t, _ in plant(4)]
    assert "stays on one partition" in inspect_topic(rows, partitions=[0, 1, 2] * 4)
    page = prose(inspect_topic(rows, partitions=[0, 1, 2] * 3 + [0, 3, 2]))
    assert "1 device on several partitions, such as p8 on 1, 3" in page


@pytest.mark.parametrize(
    ("make", "key", "expected"),
    [
        (lambda d, t: {"temp": t}, lambda d, n: d, {}),
        (lambda d, t: {"id": d, "temp": t}, lambda d, n: f"m{n}", {"device": "id"}),
        (lambda d, t: {"id": d, "temp": t}, lambda d, n: "gateway", {"device": "id"}),
        (lambda d, t: t, lambda d, n: d, {"format": "json"}),
        (lambda d, t: {"temp": f"{t:.2f}".replace(".", ",")}, lambda d, n: d, {"decimal": ","}),
    ],
)
def test_key_names_the_device_unless_the_data_says_otherwise(make, key, expected):
    readings = list(plant(40))
    keys = [key(d, n) for n, (d, *_) in enumerate(readings)]
    page = inspect_topic([make(d, t) for d, _, t, _ in readings], keys)
    assert tomllib.loads(page) == {"input_topic": ["sensors"]} | expected
    assert "3 devices" in page


def test_sensor_is_a_tag_where_the_key_names_the_device():
    readings = [(d, {"ts": s, "sensor": n, "value": t}) for d, s, t, _ in plant(40) for n in "xy"]
    page = inspect_topic([row for _, row in readings], [key for key, _ in readings])
    assert tomllib.loads(page).items() >= {"device": "@key", "tag_name": "sensor"}.items()
    assert "2 features: x, y" in page


def test_a_date_beside_an_epoch_leaves_the_epoch_as_it_is(tmp_path):
    rows = [{"device": d, "date": 20260101, "time": s, "temp": t} for d, s, t, _ in plant()]
    assert "time_unit" not in tomllib.loads(run("inspect", save(tmp_path, rows)))


def test_a_device_field_that_the_key_must_stand_in_for_is_not_set():
    values = [encoded({"device": name, "temp": 70}) for name in ("p7", None, "p7")]
    sample = TopicSample("t", Records(values, key=lambda _: b"p7"), np.zeros(3, np.int64))
    settings = settings_from({})
    assert "device" not in tomllib.loads(write_findings(Findings(sample, settings), settings))


def test_an_export_that_begins_with_one_tag_is_still_read_as_tags(tmp_path):
    rows = [
        {"DateTime": spelt(s), "TagName": d, "Value": t, "wwResolution": 1000}
        for d, s, t, _ in sorted(plant())
    ]
    page = run("inspect", save(tmp_path, rows, "csv"), "--records", 100)
    assert "tag_name" not in tomllib.loads(page) and "One tag a record" in page


def test_the_page_for_a_topic_of_json_reads_a_table_too(tmp_path):
    rows = [{"device": d, "ts": s, "temp": t} for d, s, t, _ in plant()]
    assert changes_with(inspect_topic(rows), save(tmp_path, rows, "csv")) == [("p7", "temp")]


@pytest.mark.parametrize("scale", [2, 4], ids=["two bytes", "three bytes, some of them words"])
def test_decimals_without_a_schema_are_still_read_under_the_page(tmp_path, scale):
    def decimal(number):
        unscaled = round(number * 10**scale).to_bytes(scale // 2 + 1)
        return {"scale": scale, "value": base64.b64encode(unscaled).decode()}

    path = save(tmp_path, [{"device": d, "ts": s, "temp": decimal(t)} for d, s, t, _ in plant()])
    page = run("inspect", path)
    assert tomllib.loads(page)["format"] == "connect" and "1 feature: temp." in page
    assert changes_with(page, path) == [("p7", "temp")]


def farms(shared):
    """Two sites of five inverters, under one sun, two, or each its own."""
    rng = np.random.default_rng(0)
    suns = rng.normal(size=(300, 10)).cumsum(axis=0)
    for step, sun in enumerate(suns):
        for n in range(10):
            power = 100 + 3 * n + sun[shared(n)] + rng.normal(0, 0.3)
            yield {
                "device": f"inv{n}",
                "ts": START + 60 * step,
                "site": "ab"[n // 5],
                "line": n % 2,
                "owner": "xy"[n % 2],
                "serial": f"S-{n}",
                "status": ("idle", "busy")[n % 2],
                "weather": ("sun", "rain")[step % 2],
                "setpoint": n % 2,
                "power": round(power, 2),
                "kwh": 10 * step + rng.random(),
            }


@pytest.mark.parametrize("form", ["csv", "jsonl"])
@pytest.mark.parametrize(
    ("shared", "peers"),
    [(lambda n: 0, ["@all"]), (lambda n: n // 5, ["site"]), (lambda n: n, None)],
    ids=["one sun", "two suns", "unrelated"],
)
def test_labels_and_cohorts_are_proposed(tmp_path, form, shared, peers):
    page = run("inspect", save(tmp_path, list(farms(shared)), form))
    table = tomllib.loads(page)
    assert (table["label"], table.get("peers")) == (["line", "site", "owner"], peers)
    assert ("move together in power, so" in prose(page)) == bool(peers)
    assert settings_from(table).payload.label_fields == ("line", "site", "owner")
