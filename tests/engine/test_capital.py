"""The condensed networks that `capital` searches on, against the plain rule on the whole."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from knockon.engine.core import split
from knockon.engine.core.graph import Graph
from knockon.engine.decisions import injections
from knockon.engine.decisions.condensed import Condensed, SplitShock
from knockon.engine.decisions.stabilising import Loops
from knockon.support.workers import Workers
from tests import reference
from tests.support import SHAPES, random_matrix, seeds


@given(seeds, st.sampled_from(SHAPES), st.sampled_from([0.3, 0.9, 2.0]), st.booleans())
def test_any_injection_ends_as_it_does_on_the_whole_network(seed, shape, radius, with_tangent):
    matrix, layer = random_matrix(seed, shape, radius)
    random, size = np.random.default_rng(seed), len(layer)
    fixed, scaled = random.uniform(0, 1.6, (2, size)) * (random.random((2, size)) < 0.15)
    fixed, weight, receivers = np.minimum(fixed, 1), random.random(size), random.permutation(size)[:3]
    dilutions = np.minimum(random.uniform(0.2, 1.5, (5, 3)), 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(split, "MOST_HUBS", 7)
        patch.setattr(injections, "MOST_DENSE", 100 * with_tangent)
        parts = split.Split.of(Graph.of(sparse.csr_array(matrix), layer))
        loose = Condensed.of(parts, SplitShock.of(parts, fixed, scaled), weight, receivers)
        tight = loose.tighter(Workers())
        searched = injections.Trials(tight).risks(dilutions[0], dilutions, Workers())
    for dilution, found in zip(dilutions, searched, strict=True):
        factor = np.ones(size)
        factor[receivers] = dilution
        shock = np.minimum(fixed + factor * scaled, 1)
        added = reference.differential(factor[:, None] * matrix, shock)
        plain = weight @ added, weight @ (shock - fixed), (shock + added >= reference.AT_DEFAULT).sum()
        assert loose.solve(dilution) == pytest.approx(plain, abs=1e-10)
        assert tight.solve(dilution) == pytest.approx(plain, abs=1e-10)
        assert found == pytest.approx(plain[0] + plain[1], abs=1e-6)


@given(seeds, st.booleans())
def test_the_radius_after_an_injection(seed, to_firms_too):
    matrix, layer = random_matrix(seed, "register", 1.5)
    random, receives = np.random.default_rng(seed), (layer == 0) | to_firms_too
    buffer, injection = random.lognormal(size=len(layer)), random.random(len(layer)) * receives
    loops = Loops.of(split.Split.of(Graph.of(sparse.csr_array(matrix), layer)), buffer, receives)
    assert loops.radius(injection) == pytest.approx(reference.radius(matrix / (1 + injection / buffer)[:, None]))
