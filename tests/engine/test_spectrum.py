from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from knockon.engine.core import linear
from knockon.engine.core.graph import Graph
from knockon.engine.core.spectrum import Spectrum, drivers
from knockon.engine.core.split import Split
from tests import reference
from tests.support import SHAPES, random_matrix, seeds


def split_of(matrix, layer=None):
    return Split.of(Graph.of(sparse.csr_array(matrix), layer))


@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.2, 0.999, 1.001, 4.0]))
def test_radius_matches_dense_eigenvalues(seed, shape, radius):
    matrix, layer = random_matrix(seed, shape, radius)
    found = Spectrum(split_of(matrix, layer))
    with mock.patch("knockon.engine.core.spectrum.SMALL", 0):
        assert found.stable == (reference.radius(matrix) < 1)  # first, since that has a quick way
    assert found.radius == pytest.approx(reference.radius(matrix), abs=1e-9)


def test_a_long_ring_on_which_power_iteration_stalls():
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 700)
    ring = np.roll(np.diag(weights), 1, axis=1)
    assert Spectrum(split_of(ring)).radius == pytest.approx(np.exp(np.log(weights).mean()), rel=1e-9)


def test_a_drivers_share_is_the_elasticity_of_the_radius():
    matrix, layer = random_matrix(3, "register", 1.5)
    shares = drivers(split_of(matrix, layer))
    for agent in range(len(layer)):
        stronger = matrix.copy()
        stronger[agent] /= 1 + 1e-6
        assert shares[agent] == pytest.approx((1 - reference.radius(stronger) / 1.5) / 1e-6, abs=1e-5)


@pytest.mark.parametrize("size", [5, 49, 130])
def test_resolvent_is_the_inverse_with_exact_zeros(size):
    matrix = np.triu(np.random.default_rng(size).random((size, size)), 1)
    matrix[1, 0] = 0.5
    inverse = linear.resolvent(matrix / 2)
    np.testing.assert_allclose(inverse, np.linalg.inv(np.eye(size) - matrix / 2), rtol=1e-9, atol=1e-12)
    assert not np.tril(inverse, -2).any()


@pytest.mark.parametrize("size", [10, 400])
def test_an_unstable_matrix_is_refused(size):
    ring = np.roll(np.eye(size), 1, axis=1) * 1.01
    with pytest.raises(linear.UnstableError):
        linear.solve(sparse.csr_array(ring), np.ones(size))
    with pytest.raises(linear.UnstableError):
        linear.resolvent(ring)
