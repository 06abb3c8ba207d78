"""What a view is given, and what it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices, forget
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.table import Column


@dataclass
class Expected:
    """What a view makes of some blocks. NaN is unknown, or not judged.

    Each is (blocks, devices, features), or broadcasts to that. The first three have the side
    before those axes. A feature is out where its residual passes the edge by a whole margin.
    """

    residuals: Array  # How far above `most`, and how far below `least`.
    edge: Array  # How far they go in health.
    margin: Array
    low: Array  # What a message shows, of a block that is too low
    high: Array  # and of one that is too high.
    least: Array | float = 0
    most: Array | float = 0
    lag: Array | None = None  # Where it differs from the view's.

    def band(self) -> tuple[Array, Array]:
        return self.least - self.edge[DOWN], self.most + self.edge[UP]

    def of(self, devices: Array) -> "Expected":
        fields = vars(self).values()
        return Expected(*(one[..., devices, :] if np.ndim(one) else one for one in fields))


@dataclass
class Lesson:
    """The epoch that has just ended."""

    blocks: Blocks
    outside: Array  # (blocks, devices, features): what must not be learnt.
    middle: Array  # The blocks' medians, NaN where outside.
    mended: Array  # The same, but there only what is beyond its band is replaced, by the middle.
    weight: Array  # (devices,): the epochs that this one stands for.
    pace: Array  # (devices,): the share of a half-life that one epoch takes.
    new: Array  # (devices, features): nothing has been learnt of it before.
    habits: Array  # (devices, features): what it did in its last incident is normal from now on.
    ongoing: Array  # (devices, features): its incident goes on.
    lasting: Array  # (devices, features): and has lasted.
    centre: Array  # (devices, features): of the range, before this lesson.


class Words(NamedTuple):
    """The parts of a sentence about a feature."""

    subject: str  # "temp", or "the rate of kwh"
    value: str  # "68.2", or "0.4 a second"
    band: str  # "55.1 to 57.0"
    against: str  # "current and flow"
    over: bool  # Whether to speak in the past.


class View(ABC):
    """One sense of normal. It alone writes its columns, whose values are less `origin`."""

    code: ClassVar[int]  # Snapshots know the view by it, so it never changes.
    labels: ClassVar[tuple[str, ...]]  # What messages call it.
    # It judges a block's own values and keeps nothing in `expect`, so it can be asked again.
    direct: ClassVar[bool] = True
    lag: ClassVar[int] = 0  # Blocks before its own that a residual depends on.
    shared: ClassVar[bool] = False  # One feature's fault shows in others too.
    in_units: ClassVar[bool] = True  # What it shows is in the feature's own units, less `origin`.
    binding: ClassVar[bool] = False  # What it sees is critical, and never becomes normal.
    highest: ClassVar[float] = np.inf  # Its scores are cut back to this.

    @abstractmethod
    def columns(self, width: int) -> dict[str, Column]: ...

    @abstractmethod
    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        """A view that is not direct gets each block once, in order. While no device is on `alert`,
        it may answer None if all is well.

        The blocks lie within one epoch, and the result must not depend on how many there are.
        """

    @abstractmethod
    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        """`expected` is what a direct view made of the lesson, before any view learnt from it."""

    def brief(self, devices: Devices) -> Array | float:
        """The score (side, devices, features) at which one block of one feature is enough."""
        return np.inf

    def forget(self, devices: Devices, features: Array) -> None:
        """Learn `features` (devices, features) anew."""
        columns = self.columns(features.shape[1])
        names = [name for name, column in columns.items() if column.feature_axes]
        forget(devices.table, names, devices.rows, features)

    def retract(self, devices: Devices, habits: Array) -> None:
        """What it admitted as `habits` (side, devices, features) was a fault after all."""
        return

    def rebase(self, devices: Devices) -> None:
        """The driver or the time zone has changed."""
        return

    def regroup(self, devices: Devices) -> None:
        """The devices have just gained or lost features. Their columns have moved along."""
        return

    def explain(
        self, devices: Devices, device: int, feature: int, side: int
    ) -> tuple[str, list[int]]:
        """Its label for one feature of one of `devices`, and the features that set the band."""
        return self.labels[0], []

    def sentence(self, culprit: Culprit, words: Words) -> str:
        verb = "was" if words.over else "is"
        why = f" for its {words.against}" if words.against else ""
        return f"{words.subject} {verb} {words.value}, expected {words.band}{why}"


def between(low: Array, high: Array, least: Array, most: Array) -> Array:
    """The residuals of blocks, where all from `least` to `most` is expected."""
    residuals = np.empty((2, *low.shape), np.float32)
    np.subtract(high, np.minimum(np.maximum(high, least), most), out=residuals[UP])
    np.subtract(np.minimum(np.maximum(low, least), most), low, out=residuals[DOWN])
    return residuals
