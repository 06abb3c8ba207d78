"""A change event carries the readings that show it."""

import pytest

from swcpd_stream.events import format_time
from tests.support.monitoring import Feed, by_time, pump


@pytest.mark.parametrize("settings", [{}, {"window": 200}, {"method": "paper"}], ids=str)
def test_an_excerpt_has_the_devices_own_readings_up_to_the_deciding_one(settings):
    fleet = {name: pump(name, 1100, 800 + 9 * n, seed=n) for n, name in enumerate("abc")}
    records = by_time(*fleet.values())
    whole, split = Feed(**settings).send(records), Feed(**settings)
    for start in range(0, len(records), 100):
        split.send(records[start : start + 100])
    assert {event.device for event in whole.events} == set(fleet)
    assert whole.events == split.events
    for event in whole.events:
        own = [fleet[event.device][index] for index in event.excerpt.index]
        assert 32 < len(own) <= 64
        assert event.excerpt.index[0] < event.change_index
        assert event.excerpt.index[-1] == event.detected_index
        assert event.excerpt.value == [one[event.features[0].name] for one in own]
        assert event.excerpt.time == [format_time(1000 * one["ts"]) for one in own]
