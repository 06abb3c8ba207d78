"""What each feature is, given the others: a ridge regression from a running covariance."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import DOWN, RANGE, UP, groups, read_cells
from swcpd_stream.detection.table import Rows, Table


def expect(table: Table, rows: Rows, middle: Array, *, whole: bool) -> tuple[Array, Array]:
    """The least and the most that is expected. They differ where a partner is missing.

    middle and the results: (blocks, devices, features), NaN where unknown.
    whole: there are always equally many blocks, so they can be multiplied at once.
    """
    centre, age = (read_cells(table, name, rows, RANGE) for name in ("centre", "age"))
    weights = table["weights"].take(rows, axis=0)
    unknown = (age == 0) | (table["related_blocks"].take(rows) == 0)[:, None]
    deviations = middle - centre
    missing = np.isnan(deviations)
    centre[unknown] = np.nan
    if not missing.any():
        expected = _apply(weights, deviations, whole) + centre
        return expected, expected
    expected = _apply(weights, np.where(missing, 0, deviations), whole) + centre
    edges = table["edge"][rows, :, RANGE]
    reach = np.fmax(np.maximum(edges[:, UP] - centre, edges[:, DOWN] + centre), 0)
    leeway = _apply(np.abs(weights), missing * reach, whole)
    return expected - leeway, expected + leeway


def learn_relations(
    table: Table, rows: Rows, middle: Array, count: Array, weight: Array, pace: Array
) -> None:
    """From an epoch's blocks, of which `count` (devices,) may be learnt and the rest are NaN."""
    deviations = middle - table["centre"][rows, RANGE]
    np.copyto(deviations, 0, where=np.isnan(deviations))
    stacked = _grouped(deviations)
    products = np.matmul(stacked.swapaxes(2, 3), stacked)
    table["related_blocks"][rows] = blocks = table["related_blocks"][rows] + count * weight
    gain = (weight * np.maximum(1 / np.maximum(blocks, 1), pace / c.EPOCH)).astype(np.float32)
    kept = (1 - gain * count).astype(np.float32)
    covariance = table["covariance"].take(rows, axis=0)
    covariance *= kept[:, None, None, None]
    covariance += gain[:, None, None, None] * products
    table["covariance"][rows] = covariance

    ages = table["age"][rows, RANGE]
    early = c.EARLY_EPOCHS * c.EPOCH
    due = (blocks <= early) | ((ages > 0) & (ages <= early)).any(axis=1)
    due |= table["blocks"][rows] // (c.EPOCH * weight) % c.REFIT == 0
    if due.any():
        resolution = np.nan_to_num(table["resolution"][rows[due]], posinf=0)
        grain = _grouped(c.GRAIN * resolution[None])[:, :, 0]
        table["weights"][rows[due]] = _regress(covariance[due].astype(np.float64), grain)


def has_partners(table: Table, rows: Rows) -> Array:
    """(devices, features). Without any, a relation would only repeat the range."""
    related = np.abs(table["weights"].take(rows, axis=0)).max(axis=2) > 0
    return np.asarray(related.reshape(len(rows), -1)[:, : table["origin"].shape[1]])


def forget_relations(table: Table, rows: Rows) -> None:
    for name in ("related_blocks", "covariance", "weights"):
        table[name][rows] = 0


def partners(table: Table, row: int, feature: int) -> list[int]:
    """The features that set most of what is expected of one, strongest first."""
    size = table["weights"].shape[-1]
    group, place = divmod(feature, size)
    spreads = np.sqrt(np.diagonal(table["covariance"][row, group]))
    pulls = np.abs(table["weights"][row, group, :, place]) * spreads
    order = np.argsort(-pulls, kind="stable")[: c.MOST_PARTNERS]
    strong = order[pulls[order] > c.PARTNER_SHARE * pulls.max()]
    return [group * size + partner for partner in strong.tolist()]


def _regress(covariance: Array, grain: Array) -> Array:
    """Weights (..., from, to). One inverse gives every feature's regression on the others."""
    diagonal = np.arange(covariance.shape[-1])
    spreads = np.sqrt(covariance[..., diagonal, diagonal] + grain**2)
    inverse = np.where(spreads > 1 / c.LARGEST, 1 / spreads, 0)
    correlation = covariance * inverse[..., :, None] * inverse[..., None, :]
    correlation[..., diagonal, diagonal] = 1 + c.RIDGE
    precision = np.linalg.inv(correlation)
    unexplained = 1 / precision[..., diagonal, diagonal]
    scale = -spreads * unexplained * (1 + c.RIDGE - unexplained >= c.LEAST_EXPLAINED)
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
