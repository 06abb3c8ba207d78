"""Critical means that someone should get up."""

import numpy as np
import pytest

from tests.support.machines import Machine, incidents

SIGNALS = {
    "steady": lambda machine: 70 + machine.noise(0.5),
    "constant": lambda machine: np.zeros(len(machine.hour)),
    "spiky": lambda machine: (
        machine.noise() + 60 * (machine.span(0, 5, 0.3) | machine.span(1, 2, 0.3))
    ),
}


@pytest.mark.parametrize(
    ("signal", "hours", "severity"),
    [
        ("steady", 0.5, "critical"),
        ("constant", 0.5, "warning"),
        ("spiky", 0.5, "warning"),
        ("constant", 12, "critical"),
        ("spiky", 12, "critical"),
    ],
)
def test_far_out_is_critical_at_once_only_for_a_steady_feature(signal, hours, severity):
    machine = Machine(days=9)
    fault = machine.span(7, 3, hours)
    found = incidents(machine.record(fault, x=SIGNALS[signal](machine) + 1e6 * fault))
    assert [one.severity for one in found if fault[one.detected_index]] == [severity]


def test_one_reading_is_never_critical_however_many_features_it_throws():
    machine = Machine(days=9)
    spike = 50 * machine.span(7, 3, 0.05)
    (incident,) = incidents(machine.record(**{f"f{n}": machine.noise() + spike for n in range(9)}))
    assert (incident.severity, len(incident.features)) == ("warning", 9)
