"""`when`: watch a device only while its conditions hold."""

import operator

import numpy as np

from swcpd_stream.detection.table import Column
from swcpd_stream.monitor.fleet import Fleet, Stage
from swcpd_stream.monitor.stream import Index, Mask, Stream, groups
from swcpd_stream.readings.batch import is_text, text_code, text_hash
from swcpd_stream.settings.parsers import Condition

COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}


class Conditions(Stage):
    """One bit for each comparison of a device's `when` that last held."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet, conditions=Column("<i8"))

    def restart(self, slots: Index) -> None:
        self.state.clear(slots)

    def find_paused(self, stream: Stream) -> Mask:
        """A comparison whose field is missing keeps its last result. At first, none holds."""
        paused = np.zeros(len(stream), bool)
        if not any(profile.when for profile in self.fleet.profiles):
            return paused
        for number, positions in groups(self.fleet.profile_of(stream.slots)):
            part = stream.take(positions)
            carried = self.state["conditions"][part.runs.slots]
            held = np.zeros_like(carried)
            for bit, condition in enumerate(self.fleet.profiles[number].when):
                known, holds = _evaluate(condition, part)
                latest = part.runs.latest(known)
                holds = np.where(
                    latest >= 0, holds[latest], part.runs.spread(carried >> bit & 1) > 0
                )
                held |= holds[part.runs.last].astype(np.int64) << bit
                paused[positions] |= ~holds
            self.state["conditions"][part.runs.slots] = held
        return paused

    def is_paused(self, slots: Index) -> Mask:
        all_hold = np.array([(1 << len(profile.when)) - 1 for profile in self.fleet.profiles])
        paused: Mask = self.state["conditions"][slots] != all_hold[self.fleet.profile_of(slots)]
        return paused


def _evaluate(condition: Condition, stream: Stream) -> tuple[Mask, Mask]:
    """Whether each reading has the field, and whether the comparison holds."""
    values = np.full(len(stream), np.nan)
    for number, positions in groups(stream.block):
        block = stream.blocks[number]
        if condition.path in block.names:
            values[positions] = block.values[
                stream.row[positions], block.names.index(condition.path)
            ]
    compare = COMPARE[condition.operator]
    if isinstance(condition.value, str):
        return ~np.isnan(values), compare(text_hash(values), text_hash(text_code(condition.value)))
    return ~(np.isnan(values) | is_text(values)), compare(values, condition.value)
