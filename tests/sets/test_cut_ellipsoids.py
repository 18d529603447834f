import numpy as np
import pytest

from neurosee.sets.cut_ellipsoids import CutEllipsoids


@pytest.mark.parametrize("seed", range(5))
def test_the_support_holds_every_point_and_gains_from_the_slabs(seed):
    rng = np.random.default_rng(seed)
    groups, root = np.eye(2)[[0, 0, 1]], np.eye(3) + 0.3 * rng.standard_normal((3, 3))
    cut, normals = CutEllipsoids(root, groups, 2 * rng.standard_normal((4, 3))), 2 * rng.standard_normal((200, 3))
    points = rng.standard_normal((50_000, 3))
    points /= np.hstack([np.sqrt((points @ root) ** 2 @ groups), np.abs(points @ cut.slabs.T)]).max(1, keepdims=True)
    bounds = cut.support(normals)
    assert (np.abs(points @ normals.T).max(0) <= bounds + 1e-12).all()
    assert bounds.sum() < 0.95 * CutEllipsoids.uncut(root, groups).support(normals).sum()
