"""`swcpd explain`, as it is typed."""

import json

import numpy as np
import pytest

from tests.support.commands import swcpd, write_table


def sample(seed, shift=0.0):
    return np.random.default_rng(seed).normal([40, 70 + shift, 5], [1, 0.5, 0.1], (300, 3)).round(3)


@pytest.fixture
def before(tmp_path):
    return write_table(tmp_path / "before.csv", "flow,temp,bar", sample(0))


@pytest.fixture
def after(tmp_path):
    rows = [(7 * step, *row[::-1]) for step, row in enumerate(sample(1, shift=4))]
    return write_table(tmp_path / "after.csv", "seq,bar,TEMP,Flow", rows)


def answer(*arguments, **options):
    done = swcpd("explain", *arguments, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("flags", [(), ("--method", "paper", "--top", 1), ("--axes", "--top", 1)])
def test_the_feature_that_moved_is_named_with_its_size(before, after, flags):
    found = answer(before, after, *flags)
    (feature,) = found["features"]
    assert (feature["name"], feature["kind"]) == ("temp", "level")
    assert feature["effect"] == pytest.approx(8, rel=0.1)
    assert found["summary"] == "temp rose from 70.0 to 74.0"
    assert found["readings"] == {"before": 300, "after": 300}


def test_samples_that_do_not_differ_blame_nothing(before, tmp_path):
    same = write_table(tmp_path / "same.csv", "flow,temp,bar", sample(2)).read_text()
    assert answer(before, "-", stdin=same)["features"] == []


def test_an_excluded_feature_is_not_blamed(before, after):
    assert answer(before, after, "--exclude", "temp,TEMP")["features"] == []


def test_one_tag_a_line_is_joined_into_readings(before, tmp_path):
    rows = [
        (1_767_225_600 + step, name, value)
        for step, row in enumerate(sample(1, shift=4))
        for name, value in zip(("flow", "temp", "bar"), row, strict=True)
    ]
    found = answer(before, write_table(tmp_path / "tags.csv", "ts,tag,value", rows))
    assert [feature["name"] for feature in found["features"]] == ["temp"]
    assert found["readings"]["after"] == pytest.approx(300, abs=1)


def test_lone_features_and_mixed_devices_are_mentioned(before, tmp_path):
    rows = [("ab"[step % 2], *row) for step, row in enumerate(sample(1))]
    done = swcpd("explain", before, write_table(tmp_path / "b.csv", "device,flow,temp,psi", rows))
    assert done.returncode == 0
    assert "only one file has them: bar, psi" in done.stderr
    assert "2 devices" in done.stderr


@pytest.mark.parametrize(
    ("header", "length", "message"),
    [("a,b,c", 50, "no feature in common"), ("flow,temp,bar", 2, "too few readings")],
)
def test_files_that_cannot_be_compared_get_one_line(before, tmp_path, header, length, message):
    done = swcpd("explain", before, write_table(tmp_path / "x.csv", header, sample(1)[:length]))
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert message in done.stderr


def test_names_that_are_spelt_as_words_are_the_same_features(tmp_path):
    old = write_table(tmp_path / "old.csv", "flow_rate,oil_temp,bar", sample(0))
    new = write_table(tmp_path / "new.csv", "Flow Rate,Oil Temp,Bar", sample(1, shift=4))
    assert [feature["name"] for feature in answer(old, new)["features"]] == ["oil_temp"]
