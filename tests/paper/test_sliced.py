"""Directions and distances, against POT and SciPy."""

import numpy as np
import ot
import pytest
from scipy import stats

from swcpd_stream.detection.sliced import directions, sliced_distance, slices

NAMES = ["flow", "rpm", "temp", "überdruck"]


def samples(n, m):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, 4)), rng.exponential(size=(m, 4))


def test_directions_are_uniform_on_the_sphere():
    along = directions(NAMES[:3], 20_000, seed=1)
    np.testing.assert_allclose(np.linalg.norm(along, axis=0), 1)
    # Archimedes: on a sphere in three dimensions, each coordinate is uniform.
    for row in along:
        assert stats.kstest(row, stats.uniform(-1, 2).cdf).pvalue > 0.001
    assert np.abs(np.corrcoef(along) - np.eye(3)).max() < 0.03


def test_directions_follow_the_names_and_the_seed():
    along = directions(NAMES, 50, seed=1)
    assert np.array_equal(directions(NAMES[::-1], 50, seed=1), along[::-1])
    assert not np.allclose(directions(NAMES, 50, seed=2), along)


@pytest.mark.parametrize("order", [1, 2, 2.5, 4])
@pytest.mark.parametrize("sizes", [(40, 40), (40, 27), (1, 9), (12, 36)])
def test_distance_agrees_with_pot(order, sizes):
    before, after = samples(*sizes)
    along = directions(NAMES, 60, seed=0)
    expected = ot.sliced_wasserstein_distance(before, after, projections=along, p=order)
    assert sliced_distance(before, after, along, order) == pytest.approx(expected, rel=1e-9)


def test_first_order_slices_agree_with_scipy():
    before, after = samples(31, 50)
    along = directions(NAMES, 10, seed=0)
    expected = [stats.wasserstein_distance(before @ line, after @ line) for line in along.T]
    np.testing.assert_allclose(slices(before, after, along, 1), expected)


@pytest.mark.parametrize("unit", [1e-200, 1e300])
def test_distance_scales_with_the_unit_at_any_size(unit):
    before, after = samples(20, 30)
    along = directions(NAMES, 10, seed=0)
    scaled = sliced_distance(before * unit, after * unit, along, 16)
    assert scaled / unit == pytest.approx(sliced_distance(before, after, along, 16))
