"""Values that stand until they are sent again, as under Sparkplug's report by exception.

Such a value is still true, so incidents judge it: a valve that has shut says so once. But it was
not measured again, and a test that took it for many readings would find a change in every step.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.calibrated.constants import EPISODE_READINGS
from swcpd_stream.monitor.fleet import Fleet, Stage
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.stream import Index, Ints, Mask, groups
from swcpd_stream.readings.batch import NO_TIME, Block


@dataclass(frozen=True)
class HeldBlock(Block):
    # (k, names): the time of each value. NO_TIME where the reading says nothing of a feature.
    measured: Ints = field(kw_only=True)


class Fresh(NamedTuple):
    """What the change detector is given."""

    values: NDArray[np.float64]  # Without those that are held.
    by_exception: Mask  # (readings,): where a gap in them does not mean that a feature is missing.


class Holding(Stage):
    """Tells when a feature of such a device is missing, as the change detector cannot."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        # For each feature that has no value: for how many readings, and since when.
        self._absent = fleet.objects("absent", dict[str, tuple[int, int]])

    def restart(self, slots: Index) -> None:
        for slot in slots.tolist() if self._absent else ():
            self._absent.pop(slot, None)

    def fresh(self, placed: Placed, out: Results) -> Fresh:
        _, stream, values = placed
        by_exception = np.array([type(one) is HeldBlock for one in stream.blocks])[stream.block]
        if not by_exception.any():
            return Fresh(values, by_exception)
        measured = np.repeat(stream.times[:, None], values.shape[1], axis=1)
        for features, members in self.fleet.by_feature_set(stream.slots):
            for number, alike in groups(stream.block[members]):
                if isinstance(block := stream.blocks[number], HeldBlock):
                    columns = [at for at, name in enumerate(block.names) if name in features.places]
                    places, own = (
                        [features.places[block.names[at]] for at in columns],
                        members[alike],
                    )
                    measured[own[:, None], np.array(places, np.intp)] = block.measured[
                        stream.row[own]
                    ][:, columns]
        absent, told = np.isnan(values), (measured != NO_TIME) | (stream.times == NO_TIME)[:, None]
        slots = {*stream.slots[(absent & told).any(axis=1)].tolist(), *self._absent}
        for position in np.flatnonzero(by_exception & np.isin(stream.slots, list(slots))).tolist():
            self._follow(placed, position, absent[position], told[position], out)
        return Fresh(np.where(measured < stream.times[:, None], np.nan, values), by_exception)

    def _follow(
        self, placed: Placed, position: int, absent: Mask, told: Mask, out: Results
    ) -> None:
        stream = placed.stream
        slot, time = stream.slots.item(position), stream.times.item(position)
        features, known = self.fleet.features(slot), self._absent.pop(slot, {})
        for name in sorted({*known, *(features.names[at] for at in np.flatnonzero(absent))}):
            if (place := features.places.get(name)) is None or not told[place]:
                continue
            count, since = known.pop(name, (0, time))
            if is_absent := bool(absent[place]):
                known[name] = count + 1, since
            if count + 1 == EPISODE_READINGS if is_absent else count >= EPISODE_READINGS:
                out.notice(
                    stream.records.item(position),
                    "missing",
                    self.fleet.names[slot],
                    f"{name} is {'missing' if is_absent else 'back'}",
                    since if is_absent else time,
                    feature=name,
                    ended=not is_absent,
                )
        if known:
            self._absent[slot] = known
