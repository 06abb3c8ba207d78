"""Views of a statistic of the latest readings, which is held against its own past peaks."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from swcpd_stream.detection.batched import Array, total
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import DOWN, NO_DRIVER, UP, Devices, each, read, write
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, View
from swcpd_stream.detection.incidents.views.envelope import HABIT_ROOM, RISE, chances
from swcpd_stream.detection.table import Column

WARM = 6  # Epochs. A margin is then twice as wide as in the end.
POOLING = 0.7  # The norm of pooled scores. Below 1, two halves make more than a whole.
MOST_POOLED = 12  # Features. Many that move as one would add up any trifle.


class Tail(View):
    """Its columns begin with `name`. The lower side holds its values negated."""

    name: ClassVar[str]
    run_in: ClassVar[int] = 0  # Epochs whose peaks only show that the statistic has just begun.
    smoothed: ClassVar[bool] = False  # The column `name` holds the statistic, which lags.
    pooled: ClassVar[bool] = False  # Features that pass their edges together add up their scores.
    early_fading: ClassVar[float] = 0  # More, over its epochs: one early spike must not blind it.
    direct, highest = False, 3.0  # By itself, it is no reason to get up.

    def columns(self, width: int) -> dict[str, Column]:
        parts = {
            "epochs": each(width, "<f4", 0, 2),  # Learnt from.
            "peak": each(width, "<f4", np.nan, 2),  # Since it last learnt, or an incident began.
            "usual": each(width, "<f4", np.nan, 2),  # The mean of the peaks,
            "edge": each(width, "<f4", np.nan, 2),  # and their fading record.
            "margin": each(width, "<f4", np.nan, 2),
            "waited": each(width, "?", 0, 2),
        }
        return {f"{self.name}_{part}": column for part, column in parts.items()}

    @abstractmethod
    def margin(self, devices: Devices, usual: Array, edge: Array, caution: Array) -> Array:
        """All are (side, devices, features). `caution` is for a young view and a wide device."""

    def get(self, devices: Devices, part: str) -> Array:
        return read(devices.table, f"{self.name}_{part}", devices.rows)

    def set(self, devices: Devices, part: str, values: Array) -> None:
        write(devices.table, f"{self.name}_{part}", devices.rows, values)

    def judge(
        self, devices: Devices, values: Array, noted: Array | None = None
    ) -> tuple[Array, Array, Array] | None:
        """The first three fields of `Expected`, for a statistic (side, blocks, devices, features).

        Its peaks are kept for the next lesson, or else those `noted` (side, devices, features).
        Values that are well inside are not judged, which spares nearly all devices.
        """
        peak = np.fmax.reduce(values, axis=1)
        self.set(
            devices, "peak", np.fmax(self.get(devices, "peak"), peak if noted is None else noted)
        )
        edge, margin = self.get(devices, "edge"), self.get(devices, "margin")
        highest = np.fmax(np.fmax(*((peak - edge) / margin)), 0)
        least = np.float32(c.HOLD / devices.settings.sensitivity)
        bound = total(highest) * (MOST_POOLED ** (1 / POOLING - 1) if self.pooled else 1)
        at = np.flatnonzero(bound >= np.float32(0.99) * least)
        if not (len(at) or devices["alert"].any()):
            return None
        edge, margin, residuals = edge[:, None], margin[:, None], np.full_like(values, np.nan)
        beyond = values[:, :, at] - edge[:, :, at]
        if self.pooled:
            scores = np.fmax(np.fmax(*(beyond / margin[:, :, at])), 0)
            beyond *= (_pool(scores) / scores.max(axis=-1))[..., None]
        near = beyond / margin[:, :, at] >= least
        residuals[:, :, at] = np.where(near, edge[:, :, at] + beyond, np.nan)
        return residuals, edge, margin

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        parts = "epochs", "peak", "usual", "edge"
        before, peak, usual, edge = (self.get(devices, part) for part in parts)
        taught = ~lesson.outside.any(axis=0) & ~lesson.ongoing & ~np.isnan(peak)
        # One that is beyond its edge may be on its way out, so it waits for the next lesson.
        now = devices[self.name] if self.smoothed else np.full_like(peak[UP], np.nan)
        waits = taught & (before >= WARM) & (edge < [now, -now]) & ~self.get(devices, "waited")
        self.set(devices, "waited", waits)
        taught &= ~waits
        weight = lesson.weight[:, None]
        epochs, share = before + taught * weight, lesson.pace[:, None] * weight
        begun = before > self.run_in
        gain = 2 * np.maximum(weight / (epochs + weight), share)  # The first peaks count least.
        usual = np.where(taught, np.where(begun, usual + gain * (peak - usual), peak), usual)
        early = (before >= WARM) * weight * self.early_fading / epochs
        faded = edge + (np.float32(np.log(2)) * share + early) * (usual - edge)
        risen = np.where(before < WARM, peak, faded + RISE * (peak - faded))
        edge = np.where(taught, np.where(begun, np.maximum(faded, risen), peak), edge)
        edge = np.where(lesson.habits & (peak > edge), peak + HABIT_ROOM * (peak - usual), edge)

        margin = self.margin(devices, usual, edge, chances(peak.shape[2]) * (1 + WARM / epochs))
        # What has never moved is left to the range, whose first lone blip gives its resolution.
        unjudged = np.isinf(devices["resolution"]) | (devices.driver != NO_DRIVER)[:, None]
        self.set(devices, "margin", np.where(unjudged | (epochs < WARM), np.nan, margin))
        learnt = epochs, np.where(lesson.ongoing | waits, peak, np.nan), usual, edge
        for part, values in zip(parts, learnt, strict=True):
            self.set(devices, part, values)

    def retract(self, devices: Devices, habits: Array) -> None:
        edge, usual = self.get(devices, "edge"), self.get(devices, "usual")
        plain = usual + (usual[UP] + usual[DOWN]) / 2
        self.set(devices, "edge", np.where(habits, np.minimum(edge, plain), edge))


def _pool(scores: Array) -> Array:
    if scores.shape[-1] > MOST_POOLED:
        scores = np.sort(scores)[..., -MOST_POOLED:]
    return np.asarray(total(scores**POOLING) ** (1 / POOLING))


def smooth(devices: Devices, name: str, values: Array, gain: float) -> Array:
    """The moving average of (blocks, devices, features) that goes on from a column, over gaps."""
    averages, average = np.empty_like(values), devices[name]
    missing = np.isnan(values)
    gaps = missing.any() or np.isnan(average).any()
    for place, value in enumerate(values):
        moved = average + np.float32(gain) * (value - average)
        average = np.where(np.isnan(moved), np.fmax(average, value), moved) if gaps else moved
        averages[place] = average
    devices[name] = average
    return np.where(missing, np.nan, averages) if gaps else averages
