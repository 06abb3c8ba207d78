"""How far each view of each feature has gone, and how much farther it may go.

Nothing is assumed about a distribution. An envelope is the slowly fading record of the residuals on
each side. A score is the distance beyond that edge, in margins.
"""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.relations import has_partners
from swcpd_stream.detection.incidents.schedules import NO_DRIVER
from swcpd_stream.detection.incidents.state import (
    DOWN,
    PROFILE,
    RANGE,
    RELATION,
    UP,
    VIEWS,
    read,
    write,
)
from swcpd_stream.detection.table import Rows, Table

COLUMNS = ("age", "centre", "sway", "margin", "usual", "edge", "excursion")

_SIGNS = np.array([1, -1], np.float32)[:, None, None, None]
_RANGE_MARGIN = np.array(c.RANGE_MARGIN, np.float32)[:, None, None]


def learn_envelopes(table: Table, rows: Rows, values: Array, weight: Array, pace: Array) -> None:
    """From an epoch's residuals (side, view, blocks, devices, features), NaN where not learnt.

    weight: (devices,), the epochs that this one stands for.
    pace: (devices,), the share of a half-life that one epoch takes.
    """
    extreme = np.fmax.reduce(values, axis=2)
    middles = values[UP] - values[DOWN]
    missing = np.isnan(middles)
    count = (c.EPOCH - missing.view(np.uint8).sum(axis=1, dtype=np.uint8)).astype(np.float32)
    np.copyto(middles, 0, where=missing)
    mean = add_up(middles.swapaxes(0, 1)) / (2 * count)

    before, centre, sway, margin, usual, edge = (read(table, name, rows) for name in COLUMNS[:-1])
    count *= weight[:, None]
    age, taught, first = before + count, count > 0, before == 0
    share = (pace[:, None] / c.EPOCH) * count
    gain = np.maximum(count / age, 2 * share)
    swayed = sway + np.maximum(count / before, gain).clip(max=1) * (np.abs(mean - centre) - sway)
    np.copyto(sway, swayed, where=taught & ~first)
    np.copyto(centre, centre + gain * (mean - centre), where=taught)
    np.copyto(usual, extreme, where=first)
    np.copyto(usual, usual + gain * (extreme - usual), where=taught)

    fading = np.float32(np.log(2)) * share
    fading[RELATION] += c.EARLY_FADING * (count / age)[RELATION]
    faded = edge + fading * (usual - edge)
    days = (table["period"].take(rows) * (c.EPOCH * c.BLOCK / c.DAY))[:, None]
    most = margin * weight[:, None] * np.maximum(c.RISE_A_DAY * days, c.YOUNG_RISE * c.EPOCH / age)
    risen = faded + np.minimum(c.RISE * np.maximum(extreme - faded, 0), most)
    np.copyto(edge, np.where(np.isnan(margin), np.fmax(faded, extreme), risen), where=taught)
    for name, array in (("age", age), ("centre", centre), ("sway", sway), ("usual", usual)):
        write(table, name, rows, array)
    write(table, "edge", rows, edge)


def set_margins(table: Table, rows: Rows, driver: Array) -> None:
    sway, edge = read(table, "sway", rows), read(table, "edge", rows)
    width = np.maximum(edge[UP] + edge[DOWN], 0)
    usual = table["usual"][rows, :, RANGE]
    resolution = resolutions(table, rows)
    toggles = usual[:, UP] + usual[:, DOWN] > resolution / 2
    margin = c.WIDTH_MARGIN * width + c.SWAY_MARGIN * sway + _RANGE_MARGIN * width[RANGE]
    margin[RANGE] += c.RESOLUTION_MARGIN * resolution
    margin[PROFILE:] += c.RESOLUTION_MARGIN * np.where(toggles, c.TOGGLE * resolution, resolution)

    margin *= _caution(table, rows, driver)
    margin[RELATION, ~has_partners(table, rows)] = np.nan
    driven = driver != NO_DRIVER
    if driven.any():
        margin[RANGE, driven] = margin[RELATION, driven] = np.nan
        margin[PROFILE, driven, driver[driven]] = np.nan
    write(table, "margin", rows, margin)


def resolutions(table: Table, rows: Rows) -> Array:
    """The smallest move of each feature, or a share of its value if it has never moved."""
    resolution = table["resolution"].take(rows, axis=0)
    unmoved = np.isinf(resolution)
    if unmoved.any():
        value = np.abs(table["centre"][rows, RANGE] + table["origin"][rows]).clip(max=c.LARGEST)
        np.copyto(resolution, c.UNMOVED * value + np.finfo(np.float32).tiny, where=unmoved)
    return resolution


def brief_margins(table: Table, rows: Rows, driver: Array) -> Array:
    """By side. Heavy tails throw one block of one feature far, but seldom two."""
    reach = np.maximum(read(table, "usual", rows) - _SIGNS * read(table, "centre", rows), 0)
    extra = c.BRIEF_MARGIN * reach * _caution(table, rows, driver)
    return np.asarray(read(table, "margin", rows) + extra)


def _caution(table: Table, rows: Rows, driver: Array) -> Array:
    """The factor on the margins of a young view and of a wide device. NaN until a view is warm."""
    age = read(table, "age", rows)
    day = np.where(driver == NO_DRIVER, c.DAY / c.BLOCK / table["period"].take(rows), 0)
    youth = c.WARM / age
    youth[PROFILE] = np.maximum(day, c.WARM)[:, None] / age[PROFILE]
    chances = (min(age.shape[-1], c.GROUP) / c.PLAIN_WIDTH) ** 0.25
    return np.where(youth <= 1, chances * (1 + c.YOUNG * youth), np.nan)


def note_excursions(table: Table, rows: Rows, values: Array, outside: Array) -> None:
    """Keep the extremes of the blocks that are `outside` (blocks, devices)."""
    extreme = np.fmax.reduce(np.where(outside[..., None], values, np.nan), axis=2)
    write(table, "excursion", rows, np.fmax(read(table, "excursion", rows), extreme))


def admit_habits(table: Table, rows: Rows, habits: Array) -> None:
    """Once an incident is over, what keeps coming back becomes part of the envelope."""
    edge, excursion = table["edge"][rows], table["excursion"][rows]
    widened = excursion + c.HABIT_ROOM * (excursion - table["usual"][rows])
    table["edge"][rows] = np.where(habits[:, None, None] & (excursion > edge), widened, edge)


def forget_view(table: Table, rows: Rows, view: int) -> None:
    for name in COLUMNS:
        table[name].reshape(len(table[name]), -1, VIEWS, table[name].shape[-1])[rows, :, view] = (
            table.columns[name].fill
        )


def add_up(values: Array) -> Array:
    """The sum over an epoch's blocks, the first axis, rounded alike whatever the other axes are."""
    while len(values) > 1:
        values = values[: len(values) // 2] + values[len(values) // 2 :]
    return np.asarray(values[0])
