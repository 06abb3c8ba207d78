"""Critical means that someone should get up."""

import numpy as np
import pytest

from tests.support.machines import Machine, incidents

SIGNALS = {
    "steady": lambda machine: 70 + machine.noise(0.5),
    "constant": lambda machine: np.zeros(len(machine.hour)),
    "spiky": lambda machine: machine.rng.lognormal(0, 1.5, len(machine.hour) // 2).repeat(2),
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
    machine = Machine(days=24)
    fault = machine.span(22, 3, hours)
    found = incidents(machine.record(fault, x=SIGNALS[signal](machine) + 1e6 * fault))
    assert [one.severity for one in found if fault[one.detected_index]] == [severity]
