"""How far a view's residuals have gone, and how much farther they may go.

Nothing is assumed about a distribution. An envelope is the slowly fading record of the residuals on
each side. A score is the distance beyond that edge, in margins.
"""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices, each, forget, read, write
from swcpd_stream.detection.incidents.views.base import Lesson
from swcpd_stream.detection.table import Column

WARM = 96  # Blocks that a view only learns from.
RISE = 0.4  # The share of the way that an edge goes to a residual beyond it.
RISE_A_DAY = 2.0  # In margins. Without a limit, the edges of a fast device would follow a fault.
YOUNG_RISE = 8.0  # In margins, divided by the epochs so far.
WIDTH_MARGIN = 0.05  # Of the envelope's width.
SWAY_MARGIN = 3.0
YOUNG = 2.0  # A margin is 1 + this times as wide when its view is just warm.
PLAIN_WIDTH = 3  # Features. More have more chances, so margins grow with the fourth root,
WIDEST = 48  # up to so many.
BRIEF_MARGIN = 2.5  # More, times the usual reach, for one block of one feature.
UNLIKE = 1.35  # Residuals that are scaled by more have another shape too, so they are young again.
HABIT_ROOM = 0.1  # Of its size: a habit is never quite the same twice.

_SIGNS = np.array([1, -1], np.float32)[:, None, None]


@dataclass(frozen=True)
class Envelope:
    """Its columns begin with `name`. The lower side holds its residuals negated."""

    name: str
    early_fading: float = 0  # More, while young, for a view whose first fits are poor.

    def columns(self, width: int) -> dict[str, Column]:
        parts = {
            "age": each(width, "<f4"),  # Blocks learnt from.
            "centre": each(width, "<f4"),
            "sway": each(width, "<f4"),  # How far an epoch's mean usually is from the centre.
            "margin": each(width, "<f4", np.nan),  # NaN while it is not judged.
            "usual": each(width, "<f4", np.nan, 2),  # The mean of the epochs' extremes.
            "edge": each(width, "<f4", np.nan, 2),
            "excursion": each(width, "<f4", np.nan, 2),  # The extreme of the latest incident.
        }
        return {f"{self.name}_{part}": column for part, column in parts.items()}

    def get(self, devices: Devices, part: str) -> Array:
        return read(devices.table, f"{self.name}_{part}", devices.rows)

    def set(self, devices: Devices, part: str, values: Array) -> None:
        write(devices.table, f"{self.name}_{part}", devices.rows, values)

    def bounds(self, devices: Devices) -> tuple[Array, Array]:
        """The edge and the margin, as `Expected` takes them."""
        return self.get(devices, "edge")[:, None], self.get(devices, "margin")

    def width(self, devices: Devices) -> Array:
        edge = self.get(devices, "edge")
        return np.asarray(np.maximum(edge[UP] + edge[DOWN], 0))

    def learn(self, devices: Devices, lesson: Lesson, residuals: Array) -> None:
        """From an epoch's residuals (side, blocks, devices, features)."""
        if lesson.outside.any():
            extreme = np.fmax.reduce(np.where(lesson.outside, residuals, np.nan), axis=1)
            self.set(devices, "excursion", np.fmax(self.get(devices, "excursion"), extreme))
            residuals = np.where(lesson.outside, np.nan, residuals)
        self._follow(devices, lesson, residuals)
        if lesson.habits.any():
            edge, usual, far = (self.get(devices, part) for part in ("edge", "usual", "excursion"))
            widened = far + HABIT_ROOM * (far - usual)
            self.set(devices, "edge", np.where(lesson.habits & (far > edge), widened, edge))
        forget(devices.table, [f"{self.name}_excursion"], devices.rows, ~lesson.ongoing)

    def retract(self, devices: Devices, habits: Array) -> None:
        """Draw the edge back to twice its usual reach."""
        edge, usual, centre = (self.get(devices, part) for part in ("edge", "usual", "centre"))
        plain = 2 * usual - _SIGNS * centre
        self.set(devices, "edge", np.where(habits, np.minimum(edge, plain), edge))

    def scale(self, devices: Devices, factor: Array) -> None:
        """Its residuals are `factor` (devices, features) times as large from now on."""
        for part in ("centre", "sway", "usual", "edge"):
            self.set(devices, part, self.get(devices, part) * factor)
        age, unlike = self.get(devices, "age"), np.maximum(factor, 1 / factor) > UNLIKE
        self.set(devices, "age", np.where(unlike, np.minimum(age, WARM), age))

    def own_margin(self, devices: Devices) -> Array:
        """The part of a margin that comes from the residuals alone."""
        return WIDTH_MARGIN * self.width(devices) + SWAY_MARGIN * self.get(devices, "sway")

    def caution(self, devices: Devices, warm: Array | float) -> Array:
        """The factor on the margins of a young view and of a wide device. NaN until it is warm."""
        youth = warm / self.get(devices, "age")
        return np.where(youth <= 1, chances(youth.shape[-1]) * (1 + YOUNG * youth), np.nan)

    def brief(self, devices: Devices, warm: Array | float) -> Array:
        """Heavy tails throw one block of one feature far, but seldom two."""
        reach = np.maximum(self.get(devices, "usual") - _SIGNS * self.get(devices, "centre"), 0)
        extra = BRIEF_MARGIN * reach * self.caution(devices, warm)
        return np.asarray(1 + extra / self.get(devices, "margin"))

    def _follow(self, devices: Devices, lesson: Lesson, residuals: Array) -> None:
        extreme = np.fmax.reduce(residuals, axis=1)
        middles = residuals[UP] - residuals[DOWN]
        missing = np.isnan(middles)
        count = (c.EPOCH - missing.view(np.uint8).sum(axis=0, dtype=np.uint8)).astype(np.float32)
        np.copyto(middles, 0, where=missing)
        mean = add_up(middles) / (2 * count)

        parts = "age", "centre", "sway", "usual", "edge"
        before, centre, sway, usual, edge = (self.get(devices, part) for part in parts)
        margin, weight = self.get(devices, "margin"), lesson.weight[:, None]
        count *= weight
        age, taught, first = before + count, count > 0, before == 0
        share = (lesson.pace[:, None] / c.EPOCH) * count
        gain = np.maximum(count / age, 2 * share)
        away = np.abs(mean - centre) - sway
        swayed = sway + np.minimum(np.maximum(count / before, gain), 1) * away
        np.copyto(sway, swayed, where=taught & ~first)
        np.copyto(centre, centre + gain * (mean - centre), where=taught)
        np.copyto(usual, extreme, where=first)
        np.copyto(usual, usual + gain * (extreme - usual), where=taught)

        fading = np.float32(np.log(2)) * share + self.early_fading * (count / age)
        faded = edge + fading * (usual - edge)
        days = (devices["period"] * (c.EPOCH * c.BLOCK / c.DAY))[:, None]
        most = margin * weight * np.maximum(RISE_A_DAY * days, YOUNG_RISE * c.EPOCH / age)
        risen = faded + np.minimum(RISE * np.maximum(extreme - faded, 0), most)
        np.copyto(edge, np.where(np.isnan(margin), np.fmax(faded, extreme), risen), where=taught)
        for part, values in zip(parts, (age, centre, sway, usual, edge), strict=True):
            self.set(devices, part, values)


def chances(width: int) -> float:
    return float((min(width, WIDEST) / PLAIN_WIDTH) ** 0.25)


def add_up(values: Array) -> Array:
    """The sum over an epoch's blocks, the first axis, rounded alike whatever the other axes are."""
    while len(values) > 1:
        values = values[: len(values) // 2] + values[len(values) // 2 :]
    return np.asarray(values[0])
