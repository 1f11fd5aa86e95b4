from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

import knockon
from knockon.engine.shape import centrality
from tests.support import banks, by, seeds


def graphs_of(system):
    whole = system.to_networkx(source="creditor")
    lenders = [node for node, layer in whole.nodes(data="layer") if layer == "bank"]
    loans = nx.Graph([(bank, firm) for bank in lenders for firm in whole[bank] if firm not in lenders])
    loans.add_nodes_from(whole)
    return whole.subgraph(lenders), loans, lenders


@pytest.mark.parametrize("seed", range(3))
def test_measures_match_networkx(seed):
    system = knockon.generate(banks=25, firms=50, dates=1, seed=seed)
    result, (directed, loans, lenders) = knockon.topology(system), graphs_of(system)
    plain = nx.Graph(directed)
    expected = {
        "interbank": {
            "in_degree": dict(directed.in_degree),
            "out_strength": dict(directed.out_degree(weight="amount")),
            "degree_centrality": nx.degree_centrality(plain),
            "betweenness": nx.betweenness_centrality(directed),
            "eigenvector": nx.eigenvector_centrality(plain, 5000, 1e-13),
            "clustering": nx.clustering(plain),
            "shell": nx.core_number(plain),
        },
        "bank-firm": {
            "degree_centrality": nx.bipartite.degree_centrality(loans, lenders),
            "betweenness": nx.bipartite.betweenness_centrality(loans, lenders),
            "eigenvector": nx.eigenvector_centrality(loans, 5000, 1e-13),
        },
    }
    for network, columns in expected.items():
        for column, values in columns.items():
            assert by(result.agents.filter(network=network), "id", column) == pytest.approx(values, abs=1e-8), column
    whole = result.network.row(0, named=True)
    assert whole["density"] == pytest.approx(nx.density(directed))
    assert whole["assortativity"] == pytest.approx(nx.degree_assortativity_coefficient(plain))
    projected = nx.bipartite.weighted_projected_graph(loans, lenders).edges(data="weight")
    assert sorted(result.projection.drop("date").rows()) == sorted(
        (*sorted(pair), shared) for *pair, shared in projected
    )


@given(seeds)
def test_two_mode_clustering_follows_its_formula(seed):
    loans = np.random.default_rng(seed).random((5, 8)) < 0.5
    graph = nx.bipartite.from_biadjacency_matrix(sparse.csr_array(1 * loans))
    for node, found in enumerate(centrality.two_mode_clustering(sparse.csr_array(1.0 * loans))):
        squares = possible = 0
        for first, second in combinations(graph[node], 2):
            shared = len(set(graph[first]) & set(graph[second]) - {node})
            squares += shared
            possible += shared + (len(graph[first]) - 1 - shared) * (len(graph[second]) - 1 - shared)
        assert found == pytest.approx(squares / possible if possible else 0)


def test_core_peers_isolated_and_dominance():
    core = [(a, b, 1) for a, b in combinations("abcd", 2)]
    result = knockon.topology(
        banks(dict.fromkeys("abcdefg", 0), *core, ("e", "f", 1), ("f", "e", 1), ("e", "b", 3), ("g", "e", 3))
    )
    assert result.agents["component"].to_list() == ["core"] * 4 + ["peer"] * 2 + ["isolated"]
    assert by(result.agents, "id", "lender_dominance")["e"] == 1 + 3 / 4
    assert by(result.agents, "id", "borrower_dominance")["e"] == 2


def test_a_measure_that_cannot_finish_is_skipped_with_a_note(small_economy, monkeypatch):
    monkeypatch.setattr(centrality, "MOST_PATH_WORK", 10)
    result = knockon.topology(small_economy)
    assert result.agents["betweenness"].count() == 0
    assert any("too large for betweenness" in note for note in result.notes)


def test_a_long_chain_has_no_eigenvector_and_says_so(monkeypatch):
    monkeypatch.setattr(centrality, "_MOST_EIGEN_WORK", 0)
    ids = [f"b{number}" for number in range(2000)]
    result = knockon.topology(banks(dict.fromkeys(ids, 1), *((*pair, 1) for pair in pairwise(ids))))
    assert (result.agents["eigenvector"].count(), "eigenvector, which is left blank" in result.notes[0]) == (0, True)
