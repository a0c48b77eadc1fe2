"""What the rows add to the precision of their effects, against dense matrices."""

import numpy as np
import pytest

from zijax.compilation.host import host
from zijax.features.mixed.precision import BlockDesign, own_matrices


@pytest.mark.parametrize("places", [[0] * 5, [1, 0, 1, 0, 0], [0, 1, 1]])
def test_a_reduced_rank_gives_each_level_its_dense_matrix(places):
    rng, size, codes = np.random.default_rng(1), len(places), np.arange(30) % 4
    root, slopes = rng.normal(size=(size, 2)), rng.normal(size=(size, 30))
    half = rng.normal(size=(2, 2, 30))
    curvatures = half + half.swapaxes(0, 1)
    with host():
        link = BlockDesign(root, slopes, places, codes, np.zeros((2, 2, 4)))
        found = own_matrices([link], curvatures)
    loadings = np.einsum("ie,ip,ir->epr", root, np.eye(2)[places], slopes)
    expected = np.einsum("epr,pqr,fqr,rg->efg", loadings, curvatures, loadings, np.eye(4)[codes])
    np.testing.assert_allclose(found, expected, atol=1e-11)
