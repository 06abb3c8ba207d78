"""What each feature is, given the others: a ridge regression from a running covariance."""

import math
from dataclasses import replace

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import DOWN, NO_DRIVER, UP, Devices, each
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, View, between
from swcpd_stream.detection.incidents.views.envelope import WARM, Envelope
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.table import Column

GROUP = 48  # Features. A wider device is related within groups of neighbouring names.
RIDGE = 0.05
LEAST_EXPLAINED = 0.3  # Of a feature's variance. Below this it has no partners.
GRAIN = 0.1  # Of its resolution, as noise: a flag that is seldom set must not be a strong partner.
REFIT = 4  # Epochs.
EARLY_EPOCHS = 8  # Each of these refits.
EARLY_FADING = 0.5
RANGE_MARGIN = 0.05
PARTNER_SHARE = 0.25  # Of the strongest partner's pull. A weaker one is not named.
MOST_PARTNERS = 3


class Relation(View):
    code, labels, shared = 2, ("relation",), True
    envelope = Envelope("relation", EARLY_FADING)

    def columns(self, width: int) -> dict[str, Column]:
        count, size = groups(width)
        square = Column("<f4", (count, size, size), 0, (1, 2) if count == 1 else ())
        fit = {"related_blocks": Column("<f4"), "covariance": square, "weights": square}
        return self.envelope.columns(width) | fit | {"set_aside": each(width, "?")}

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        """The least and the most that is expected differ where a partner is missing."""
        if blocks.low.shape[2] == 1:
            return None
        middle, centre, weights = blocks.middle(), devices["range_centre"], devices["weights"]
        whole = blocks.readings is None  # Recalled blocks are always equally many.
        deviations = middle - centre
        missing = np.isnan(deviations)
        centre[(devices["range_age"] == 0) | (devices["related_blocks"] == 0)[:, None]] = np.nan
        if missing.any():
            expected = _apply(weights, np.where(missing, 0, deviations), whole) + centre
            edge = RANGE.envelope.get(devices, "edge")
            reach = np.fmax(np.maximum(edge[UP] - centre, edge[DOWN] + centre), 0)
            leeway = _apply(np.abs(weights), missing * reach, whole)
            least, most = expected - leeway, expected + leeway
            residuals = between(middle, middle, least, most)
        else:
            least = most = _apply(weights, deviations, whole) + centre
            residuals = np.array([middle - most, least - middle])
        return Expected(residuals, *self.envelope.bounds(devices), middle, middle, least, most)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        if expected:
            # A feature's partners are no better than it is.
            spoilt = (lesson.outside & ~devices["set_aside"]).any(axis=2, keepdims=True)
            own = replace(lesson, outside=lesson.outside | spoilt)
            self.envelope.learn(devices, own, expected.residuals)
            _move_along(devices, lesson)
            _learn(devices, lesson)
            changed = (devices["set_aside"] != lesson.lasting).any(axis=1)
            if changed.any():
                self._set_aside(devices.of(changed), lesson.lasting[changed])
            self.rebase(devices)

    def _set_aside(self, devices: Devices, features: Array) -> None:
        """A feature with a lasting fault is nobody's partner, or it would hide their faults."""
        before = _unexplained(devices)
        devices["set_aside"] = features
        _refit(devices)
        self.envelope.scale(devices, np.where(before > 0, _unexplained(devices) / before, 1))

    def shift(self, devices: Devices, deviations: Array) -> Array:
        """How far each feature should move when its partners move so, or NaN if that is unknown.

        Both are (devices, features).
        """
        weights, missing = devices["weights"], np.isnan(deviations)[None]
        shift = _apply(weights, np.where(missing, 0, deviations), whole=True)
        unknown = _apply(np.abs(weights), missing.astype(np.float32), whole=True) > 0
        unjudged = np.isnan(self.envelope.get(devices, "margin"))
        return np.asarray(np.where(unknown | unjudged, np.nan, shift)[0])

    def brief(self, devices: Devices) -> Array:
        return self.envelope.brief(devices, WARM)

    def forget(self, devices: Devices, features: Array) -> None:
        """Any other feature may lean on these."""
        touched = devices.of(np.flatnonzero(features.any(axis=1)))
        for name, column in self.columns(1).items():
            touched[name] = column.fill

    def retract(self, devices: Devices, habits: Array) -> None:
        self.envelope.retract(devices, habits)

    def rebase(self, devices: Devices) -> None:
        margin = RANGE.margin_for(devices, self.envelope, RANGE_MARGIN)
        margin *= self.envelope.caution(devices, WARM)
        # Without partners, a relation would only repeat the range.
        related = np.abs(devices["weights"]).max(axis=2).reshape(len(margin), -1) > 0
        margin[~related[:, : margin.shape[1]] | (devices.driver != NO_DRIVER)[:, None]] = np.nan
        self.envelope.set(devices, "margin", margin)

    def regroup(self, devices: Devices) -> None:
        everything = np.ones_like(devices["origin"], bool)
        if everything.shape[1] > GROUP:  # Its groups have moved.
            self.forget(devices, everything)

    def explain(
        self, devices: Devices, device: int, feature: int, side: int
    ) -> tuple[str, list[int]]:
        """The features that set most of what is expected, strongest first."""
        table, row = devices.table, devices.rows[device]
        size = table["weights"].shape[-1]
        group, place = divmod(feature, size)
        spreads = np.sqrt(np.diagonal(table["covariance"][row, group]))
        pulls = np.abs(table["weights"][row, group, :, place]) * spreads
        order = np.argsort(-pulls, kind="stable")[:MOST_PARTNERS]
        strong = order[pulls[order] > PARTNER_SHARE * pulls.max()]
        return "relation", [group * size + partner for partner in strong.tolist()]


RELATION = Relation()


def groups(width: int) -> tuple[int, int]:
    """How many groups of related features a device has, and their size."""
    count = math.ceil(width / GROUP)
    return count, math.ceil(width / count)


def _move_along(devices: Devices, lesson: Lesson) -> None:
    """The centre of a feature that taught nothing follows its partners', or their relation would
    seem broken when it is back."""
    if (absent := np.isnan(lesson.middle).all(axis=0)).any():
        centre = devices["range_centre"]
        moved = _apply(devices["weights"], (centre - lesson.centre)[None], whole=True)[0]
        RANGE.envelope.set(devices, "centre", np.where(absent, centre + moved, centre))


def _learn(devices: Devices, lesson: Lesson) -> None:
    outside = np.asarray(lesson.outside.any(axis=2, keepdims=True))
    count, weight = c.EPOCH - outside[..., 0].sum(axis=0), lesson.weight
    deviations = lesson.middle - devices["range_centre"]
    missing = np.isnan(deviations)
    np.copyto(deviations, 0, where=missing | outside)
    if (missing := missing & ~outside).any():  # Taken for its centre, it would lose its partners.
        np.copyto(deviations, _apply(devices["weights"], deviations, whole=True), where=missing)
    stacked = _grouped(deviations)
    products = np.matmul(stacked.swapaxes(2, 3), stacked)
    devices["related_blocks"] = blocks = devices["related_blocks"] + count * weight
    gain = weight * np.maximum(1 / np.maximum(blocks, 1), 2 * lesson.pace / c.EPOCH)
    gain = gain.astype(np.float32)
    covariance = devices["covariance"]
    covariance *= (1 - gain * count).astype(np.float32)[:, None, None, None]
    covariance += gain[:, None, None, None] * products
    devices["covariance"] = covariance

    ages, early = devices["range_age"], EARLY_EPOCHS * c.EPOCH
    due = (blocks <= early) | ((ages > 0) & (ages <= early)).any(axis=1)
    due |= devices["blocks"] // (c.EPOCH * weight) % REFIT == 0
    if due.any():
        _refit(devices.of(due))


def _refit(devices: Devices) -> None:
    """A feature that is set aside keeps its partners, by which it may be seen to recover."""
    grain = _grouped(GRAIN * np.nan_to_num(devices["resolution"], posinf=0)[None])[:, :, 0]
    sound = ~_grouped(devices["set_aside"][None])
    covariance = devices["covariance"].astype(np.float64) * (sound & sound.swapaxes(2, 3))
    devices["weights"] = np.where(sound, _regress(covariance, grain), devices["weights"])


def _unexplained(devices: Devices) -> Array:
    """(devices, features): the standard deviation of each one's residual."""
    weights = devices["weights"].astype(np.float64)
    weights -= np.eye(weights.shape[-1])
    variances = (weights * (devices["covariance"] @ weights)).sum(axis=2)
    flat: Array = np.sqrt(np.maximum(variances, 0)).reshape(len(weights), -1)
    return flat[:, : devices["origin"].shape[1]]


def _regress(covariance: Array, grain: Array) -> Array:
    """Weights (..., from, to). One inverse gives every feature's regression on the others."""
    diagonal = np.arange(covariance.shape[-1])
    spreads = np.sqrt(covariance[..., diagonal, diagonal] + grain**2)
    inverse = np.where(spreads > 1 / c.LARGEST, 1 / spreads, 0)
    correlation = covariance * inverse[..., :, None] * inverse[..., None, :]
    correlation[..., diagonal, diagonal] = 1 + RIDGE
    precision = np.linalg.inv(correlation)
    unexplained = 1 / precision[..., diagonal, diagonal]
    scale = -spreads * unexplained * (1 + RIDGE - unexplained >= LEAST_EXPLAINED)
    weights: Array = precision * inverse[..., :, None] * scale[..., None, :]
    weights[..., diagonal, diagonal] = 0
    return weights.clip(-c.LARGEST, c.LARGEST)


def _grouped(values: Array) -> Array:
    """(blocks, devices, features) as (devices, groups, blocks, size)."""
    blocks, devices, width = values.shape
    count, size = groups(width)
    if count * size > width:
        values = np.pad(values, ((0, 0), (0, 0), (0, count * size - width)))
    return np.ascontiguousarray(values.reshape(blocks, devices, count, size).transpose(1, 2, 0, 3))


def _apply(weights: Array, values: Array, whole: bool) -> Array:
    stacked = _grouped(values)
    # How a product is rounded depends on its shape, so a run is multiplied block by block.
    product = (
        stacked @ weights if whole else (stacked[..., None, :] @ weights[:, :, None])[..., 0, :]
    )
    flat: Array = product.transpose(2, 0, 1, 3).reshape(*values.shape[:2], -1)
    return flat[..., : values.shape[2]]
