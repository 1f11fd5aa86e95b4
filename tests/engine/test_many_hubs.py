"""The shortcuts for thousands of hubs, forced on small networks."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from knockon.engine.core import lanes, outcomes, spectrum, split
from knockon.engine.core.kernel import Rows
from knockon.engine.core.mixing import mix
from knockon.engine.one import hub_history
from knockon.engine.one.path import follow
from tests import reference
from tests.engine.test_scenarios import IN_PIECES, assert_near, forcing, prepare, some_shocks
from tests.support import SHAPES, random_matrix, seeds

AS_A_REGISTER = [(split, "MANY_LEAVES", 0), *IN_PIECES]


@given(seeds, st.integers(0, 2 * lanes.LANES + 1))
def test_a_matrix_times_vectors_side_by_side(seed, count):
    random = np.random.default_rng(seed)
    matrix, vectors = random.random((7, 5)) * (random.random((7, 5)) < 0.5), random.random((count, 5))
    found = lanes.each_times(Rows.of(sparse.csr_array(matrix)), vectors)
    np.testing.assert_allclose(found, vectors @ matrix.T, rtol=1e-14)


@given(seeds)
def test_mixing_finds_what_plain_steps_would_take_thousands_for(seed):
    matrix, _ = random_matrix(seed, "banks", 0.99)
    start = np.random.default_rng(seed).random((3, len(matrix)))
    end = mix(lambda point: start + point @ matrix.T, start, lambda image: 1e-9 * image.max(axis=1))
    expected = np.linalg.solve(np.eye(len(matrix)) - matrix, start.T).T
    np.testing.assert_allclose(end.image, expected, atol=1e-5 * expected.max())


@given(seeds)
def test_pieces_hold_each_entry_once_and_in_order(seed):
    shocks = Rows.of(sparse.csr_array(some_shocks(seed, 40, 2)))
    with forcing(IN_PIECES):
        pieces = outcomes.in_pieces(shocks, 40)
    assert len(pieces) > len(shocks.starts)
    for scenario in range(len(shocks.starts) - 1):
        entries = [entry for own, first, end in pieces if own == scenario for entry in range(first, end)]
        assert entries == list(range(*shocks.starts[scenario : scenario + 2]))


@given(seeds, st.sampled_from([0.0, 0.1, 0.5, 0.9, 1.0]))
def test_the_paths_through_some_leaves(seed, share):
    matrix, layer = random_matrix(seed, "register", 0.5)
    parts = prepare(matrix, layer, seed)[0].split
    leaves = parts.eliminated & (np.random.default_rng(seed).random(len(layer)) < share)
    with forcing(AS_A_REGISTER):
        found = parts.through(leaves).toarray()
    np.testing.assert_allclose(found, (matrix[parts.hubs] * leaves) @ matrix[:, parts.hubs], rtol=1e-7, atol=0)


@given(seeds, st.sampled_from(SHAPES))
def test_several_radii_at_once(seed, shape):
    matrix, layer = random_matrix(seed, shape, 0.8)
    alive = np.random.default_rng(seed).random((5, len(layer))) < [[1], [0.9], [0.7], [0.4], [0]]
    with mock.patch.object(spectrum, "_WORTH_MIXING", 0):
        found = spectrum.radii_among(sparse.csr_array(matrix), alive)
    assert found == pytest.approx([reference.radius(matrix * own[:, None]) for own in alive], abs=1e-3)


@given(seeds, st.sampled_from([0.3, 0.9, 1.3]), st.booleans())
def test_the_rounds_on_the_hubs_are_those_of_the_whole_network(seed, radius, with_failure):
    matrix, layer = random_matrix(seed, "register", radius)
    dynamics, aggregator = prepare(matrix, layer, seed, failed=[0] * with_failure)
    for shock in some_shocks(seed, len(layer), 1):
        plain = follow(dynamics, shock, aggregator)
        with forcing(AS_A_REGISTER):
            assert hub_history.suits(dynamics)
            path = follow(dynamics, shock, aggregator)
        assert_near(path.added, plain.added)
        assert (path.last_default, list(path.default_round)) == (plain.last_default, list(plain.default_round))
        assert path.first_round == pytest.approx(plain.first_round)
        assert [round_.number for round_ in path.rounds] == [round_.number for round_ in plain.rounds]
        for own, other in zip(path.rounds, plain.rounds, strict=True):
            np.testing.assert_allclose(own.sums, other.sums, rtol=1e-9, atol=1e-9)
            assert_near(own.stress, other.stress)
            assert (own.new_defaults, own.radius) == (other.new_defaults, pytest.approx(other.radius, abs=1e-3))
