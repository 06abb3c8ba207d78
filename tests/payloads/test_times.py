"""Spellings of time."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.times import parse_times, settle
from swcpd_stream.settings.load import settings_from

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MOMENTS = st.datetimes(datetime(1, 1, 2), datetime(9999, 12, 30))


def micros(moment: datetime) -> int:
    return (moment - EPOCH) // timedelta(microseconds=1)


def parse(column, **settings):
    return parse_times(column, PayloadSettings(**settings))


@given(st.lists(st.tuples(MOMENTS, st.integers(-14 * 60, 14 * 60)), max_size=20))
def test_iso_8601_agrees_with_the_standard_library(cases):
    moments = [m.replace(tzinfo=timezone(timedelta(minutes=offset))) for m, offset in cases]
    assert parse([m.isoformat() for m in moments]).micros.tolist() == list(map(micros, moments))


@given(st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2040, 1, 1)), max_size=20))
def test_naive_times_are_in_the_set_zone(moments):
    for zone in ("Europe/Berlin", "Australia/Lord_Howe"):
        expected = [micros(m.replace(tzinfo=ZoneInfo(zone), fold=0)) for m in moments]
        assert parse(list(map(str, moments)), timezone=zone).micros.tolist() == expected


def test_ticks_of_windows_and_dot_net_are_no_nanoseconds():
    moment = datetime(2026, 1, 13, 14, 30, 0, 250, tzinfo=UTC)
    origins = datetime(1601, 1, 1, tzinfo=UTC), datetime(1, 1, 1, tzinfo=UTC)
    ticks = [(moment - origin) // timedelta(microseconds=1) * 10 for origin in origins]
    assert set(parse([*ticks, *map(str, ticks)]).micros.tolist()) == {micros(moment)}
    assert parse(ticks, time_unit="ns").micros.tolist() == [count // 1000 for count in ticks]


def test_clock_change_is_followed_to_the_second():
    column = ["2026-03-29 01:59:59", "2026-03-29 03:00:00", "2026-03-29T01:00:01Z"]
    assert np.diff(parse(column, timezone="Europe/Berlin").micros).tolist() == [10**6, 10**6]


@given(st.integers(7 * 10**11, 4 * 10**12))  # From 1992: before, it may be a date or ticks.
def test_epoch_units_are_told_apart_by_size(ms):
    numbers = [ms / 1000, ms, float(ms), ms * 1000, ms * 10**6 + 999]
    assert set(parse([*numbers, *map(str, numbers)]).micros.tolist()) == {ms * 1000}


SPELT = st.builds(
    lambda moment, gap, spec, zone: moment.isoformat(gap, spec) + zone,
    st.datetimes(datetime(1960, 1, 1), datetime(2100, 1, 1)),
    st.sampled_from("T "),
    st.sampled_from(["seconds", "auto"]),
    st.sampled_from(["", "Z", "+02:00", "-03:30", "x"]),
)


@given(st.lists(SPELT) | st.lists(st.integers(10**9, 10**13)) | st.lists(st.floats(1e9, 2e9)))
def test_column_gives_what_each_time_gives_beside_a_missing_one(column):
    alone = [parse([None, one], timezone="Europe/Berlin").micros[1] for one in column]
    assert parse(column, timezone="Europe/Berlin").micros.tolist() == alone


def test_small_numbers_are_seconds_unless_the_unit_is_set():
    assert parse([0, 0.25, -1, 90]).micros.tolist() == [0, 250_000, -(10**6), 90 * 10**6]
    assert parse([0, 90], time_unit="ms").micros.tolist() == [0, 90_000]


@pytest.mark.parametrize("value", [None, "", " ", "n/a", float("nan")])
def test_absent_time_is_no_problem(value):
    times = parse([value, 1])
    assert (times.micros.tolist(), times.problems) == ([NO_TIME, 10**6], {})


@pytest.mark.parametrize(
    "value",
    [
        *("soon", "2026-02-29", "2026-13-01", "2026-01-01 25:00", "0000-01-01", "31/31/2026"),
        *("2026-01-01 10:00 IST", "2026-01-01T10:00+25:00", "9999-12-31T23:59-01:00", "1\n2"),
        *(True, 10**30, 1e300, -(2**63), "9" * 30, "é"),
    ],
)
def test_bad_time_is_named_and_spares_its_neighbours(value):
    times = parse(["1", value, "1970-01-01"], time_unit="s")
    assert times.micros.tolist() == [10**6, NO_TIME, 0]
    assert list(times.problems) == [1] and times.problems[1].startswith("the time ")


def test_ambiguous_day_and_month_is_never_guessed():
    times = parse(["13/02/2026", "02/13/2026", "02/02/2026", "01/02/2026"])
    assert (times.ambiguous, list(times.problems)) == (3, [3])
    assert "date_order" in times.problems[3] and times.micros[0] == times.micros[1]
    assert parse(["01/02/2026"], date_order="dmy").micros == parse(["2026-02-01"]).micros
    assert parse(["01/02/2026"], date_order="mdy").micros == parse(["2026-01-02"]).micros
    assert parse(["13/02/2026"], date_order="mdy").problems


def test_column_settles_its_date_order_or_says_why_not():
    assert settle(["1/2/2026", "1/13/2026 8:00"], PayloadSettings()).date_order == "mdy"
    assert settle(["1/2/2026", "1/3/2026"], PayloadSettings()).date_order == "auto"
    with pytest.raises(FixSettingsError, match="date_order"):
        settle(["13/1/2026", "1/13/2026"], PayloadSettings())


def test_spreadsheet_days_are_told_from_elapsed_seconds():
    days = [f"{46023 + second / 86400:.10f}" for second in range(20)]
    settings = settle(days, PayloadSettings(), "time")
    assert parse_times(days, settings).micros[7] == parse(["2026-01-01 00:00:07"]).micros[0]
    assert settle([46023 + n / 100 for n in range(20)], PayloadSettings()).time_unit == "auto"


def test_zone_that_has_several_meanings_needs_the_setting():
    assert "set timezone" in parse(["2026-01-13 20:00 IST"]).problems[0]
    local = parse(["2026-01-13 20:00 IST"], timezone="Asia/Kolkata")
    assert local.micros == parse(["2026-01-13T14:30Z"]).micros


@pytest.mark.parametrize("zone", ["UTC-3:30", "-03:30", "gmt-0330"])
def test_timezone_may_be_an_offset(zone):
    payload = settings_from({"timezone": zone}).payload
    assert parse_times(["2026-01-13 11:00"], payload).micros == parse(["2026-01-13 14:30"]).micros


def test_date_that_may_begin_with_its_year_is_read_only_in_a_set_order():
    assert settle(["26-01-13"], PayloadSettings()).date_order == "auto"
    assert "date_order" in parse(["26-01-13"]).problems[0]
    assert parse(["13-01-26"], date_order="dmy").micros == parse(["2026-01-13"]).micros


def test_dates_in_digits_are_told_from_counted_seconds():
    hours = [datetime(2026, 1, 13, tzinfo=UTC) + timedelta(hours=n) for n in range(200)]
    column = [int(f"{hour:%Y%m%d%H}") for hour in hours]
    settings = settle(column, PayloadSettings(), "time")
    assert parse_times(column, settings).micros.tolist() == list(map(micros, hours))
    assert parse([202601131430]).micros == parse(["2026-01-13 14:30"]).micros
    counted = list(range(2026011300, 2026011500))
    assert settle(counted, PayloadSettings(), "time").time_unit == "auto"


@pytest.mark.parametrize("gap", "-/.")
def test_days_that_pass_within_one_year_prove_that_the_year_leads(gap):
    column = [f"26{gap}01{gap}{day} 14:30" for day in (13, 14)]
    micros = parse_times(column, settle(column, PayloadSettings())).micros
    assert micros.tolist() == parse(["2026-01-13 14:30", "2026-01-14 14:30"]).micros.tolist()


def test_one_wild_year_does_not_put_the_year_first():
    assert settle(["13/01/26", "13/01/99"], PayloadSettings()).date_order == "dmy"
