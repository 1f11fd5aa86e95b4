from itertools import combinations

import networkx as nx
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import knockon
from knockon.engine.shape.centrality import cyclicity
from tests.support import banks, seeds


def of_graph(graph):
    return cyclicity(nx.to_scipy_sparse_array(graph, dtype=float))


@pytest.mark.parametrize(
    ("graph", "value"), [(nx.cycle_graph(3), 1 / 3), (nx.cycle_graph(7), 1 / 7), (nx.balanced_tree(2, 3), 0)]
)
def test_known_shapes(graph, value):
    np.testing.assert_allclose(of_graph(graph), value)


@given(seeds, st.sampled_from([0.12, 0.25, 0.6]))
def test_cyclicity_follows_its_formula(seed, density):
    graph = nx.gnp_random_graph(12, density, seed)
    for node, found in enumerate(of_graph(graph)):
        distances = dict(nx.all_pairs_shortest_path_length(graph.subgraph(set(graph) - {node})))
        closeness = [1 / (2 + distances[a].get(b, np.inf)) for a, b in combinations(graph[node], 2)]
        assert found == pytest.approx(np.mean(closeness or [0]))


def test_a_gap_can_open_with_no_cyclicity():
    result = knockon.cycles(banks(dict.fromkeys("abc", 1), ("a", "b", 0.5), ("b", "a", 0.5), ("a", "c", 0.5)))
    row = result.network.row(0, named=True)
    assert (row["cyclicity"], row["mean_vulnerability"]) == (0, 0.5)
    assert row["gap"] == pytest.approx((1 - 0.875) / 9)
    assert "not safe" in result.findings[0]
    assert "is safe" in knockon.cycles(banks({"a": 1, "b": 1}, ("a", "b", 0.5))).findings[0]


def test_five_regressions_with_enough_dates(economy, small_economy):
    result = knockon.cycles(economy)
    assert result.tests.filter(test="reset")["p_value"].is_between(0, 1).to_list() == [True] * 5
    logs = np.log(result.network.select("gap", "mean_vulnerability", "cyclicity").to_numpy())
    gap, vulnerability, cycles = logs.T
    design = np.column_stack([vulnerability, vulnerability**2, cycles, cycles * vulnerability, np.ones(14)])
    np.testing.assert_allclose(
        result.coefficients.filter(model="Model 1")["estimate"], np.linalg.lstsq(design, gap)[0], rtol=1e-6
    )
    assert any("at least 9 dates" in note for note in knockon.cycles(small_economy).notes)


@pytest.mark.slow
def test_the_experiments_hump_moves_left_and_shrinks():
    table = knockon.cycles(experiment=True, networks=2).experiment
    peaks = table.filter(pl.col("gap") == pl.col("gap").max().over("lowest_vulnerability"))[::2]
    assert peaks["gap"].is_sorted(descending=True)
    assert peaks["probability"].is_sorted(descending=True)
    assert peaks["gap"][0] > 0.7 > 0.25 > peaks["gap"][-1]
