"""The neighbour search, against all pairs of distances."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import fibonacci, unit

from rbfloi_par.geometry.curve import hilbert_keys
from rbfloi_par.geometry.neighbours import Cloud
from rbfloi_par.geometry.sweep import sweep

RANDOM = np.random.default_rng(5)
CLOUDS = {
    "even": fibonacci(700),
    "graded": unit(RANDOM.normal(size=(700, 3)) * np.geomspace(1e-4, 1, 700)[:, None] + [0, 0, 1]),
    "strays": np.vstack([fibonacci(680), RANDOM.normal(size=(20, 3)) * 1e9]),
    "near twins": np.vstack([fibonacci(350), fibonacci(350) + 1e-12]),
    "tiny": fibonacci(700) * 1e-90,
    "few": fibonacci(75),
}


def cloud_of(points, along_curve=True):
    order = np.argsort(hilbert_keys(points, points.min(0), points.max(0))) if along_curve else np.arange(len(points))
    return Cloud(points[order], points, order, np.arange(len(points)), len(points))


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("along_curve", [True, False])
def test_neighbours_are_exact(name, along_curve):
    cloud = cloud_of(CLOUDS[name], along_curve)
    distances = cdist(cloud.points, cloud.points)
    for k, stride in [(2, 1), (13, 1), (75, 1), (31, 17)]:
        nodes = np.arange(0, cloud.owned, stride)
        found, exact = cloud.nearest(nodes, k), np.sort(distances[nodes])[:, :k]
        assert np.array_equal(found[:, 0], nodes)
        assert np.diff(np.sort(found)).all()
        assert (abs(distances[nodes[:, None], found] - exact) <= 2e-7 * exact[:, -1:]).all()


def test_ties_go_to_the_lower_id():
    cloud = cloud_of(RANDOM.permutation(np.mgrid[:30, :30, :1].reshape(3, -1).T).astype(float))
    distances = cdist(cloud.points, cloud.points)
    exact = np.lexsort((np.broadcast_to(cloud.ids, distances.shape), distances))
    assert np.array_equal(cloud.nearest(np.arange(900), 16), exact[:, :16])


def test_the_sweep_gives_up_only_uneven_surroundings():
    def given_up(cloud):
        return np.mean(sweep(cloud.points, cloud.boxes, cloud.index, 13)[1][:, 0] < 0)

    assert given_up(cloud_of(CLOUDS["even"])) == 0 < given_up(cloud_of(CLOUDS["strays"]))
