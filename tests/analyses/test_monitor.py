import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

import knockon
from knockon.results.measures.diffusion import measures
from knockon.support.workers import Workers
from tests.support import banks, by, seeds


def random_edges(seed, density, continuous=False, size=9):
    random = np.random.default_rng(seed)
    edges = (random.random((size, size)) < density) * (1 - np.eye(size))
    return edges * random.random((size, size)) if continuous else edges, random.dirichlet(np.ones(size))


def communicability(edges):
    return expm(edges) * (1 - np.eye(len(edges)))


def assert_matches_exponentials(edges, importance, agents):
    found, whole = measures(sparse.csr_array(edges), importance, Workers()), communicability(edges)
    for agent in agents:
        without = edges.copy()
        without[agent] = 0
        lost, outgoing, incoming = whole - communicability(without), edges[agent].sum(), edges[:, agent].sum()
        expected = {
            "susceptibility": whole[:, agent].sum() / incoming if incoming else 0,
            "weighted_susceptibility": importance[agent] * whole[:, agent].sum(),
            "diffusion_start": lost[agent].sum() / outgoing if outgoing else 0,
            "diffusion": lost.sum() / outgoing if outgoing else 0,
            "weighted_diffusion_start": lost[agent] @ importance,
            "weighted_diffusion": (lost @ importance).sum(),
        }
        assert {name: found[name][agent] for name in expected} == pytest.approx(expected, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("monitor", {}),
        ("monitor-quarter-buffers", {"buffer_scale": 0.25}),
        ("monitor-continuous", {"continuous": True}),
    ],
)
def test_matches_the_r_package(shared, file, options):
    folder = shared / "expected" / "sixty-banks"
    expected = pl.read_csv(folder / f"{file}.csv", infer_schema_length=None)
    found = knockon.monitor(folder, **options).agents.select(expected.columns)
    np.testing.assert_allclose(found.drop("id"), expected.drop("id"), rtol=0, atol=1e-9)


@given(seeds, st.sampled_from([0.1, 0.25, 0.9]), st.booleans())
def test_matches_one_exponential_for_each_agent(seed, density, continuous):
    assert_matches_exponentials(*random_edges(seed, density, continuous), range(9))


@pytest.mark.parametrize("density", [0.02, 0.8])
def test_components_wider_than_one_block_of_columns(density):
    assert_matches_exponentials(*random_edges(0, density, size=140), [0, 70, 139])


@given(seeds, st.sampled_from([0.08, 0.15, 0.3]))
def test_the_papers_theorems(seed, density):
    edges, importance = random_edges(seed, density)
    found = measures(sparse.csr_array(edges), importance, Workers())
    long_walks = sum(np.linalg.matrix_power(edges, length) for length in range(2, 12)) * (1 - np.eye(9)) > 0
    assert found["remotely_vulnerable"].tolist() == long_walks.any(axis=0).tolist()
    assert found["remotely_contagious"].tolist() == long_walks.any(axis=1).tolist()
    assert (found["susceptibility"][edges.any(axis=0)] >= 1 - 1e-12).all()  # lemma 2
    assert ((found["susceptibility"] > 1 + 1e-12) == found["remotely_vulnerable"]).all()  # theorem 1
    np.testing.assert_allclose(found["diffusion"], found["diffusion_start"] + found["diffusion_intermediate"])
    assert ((found["diffusion_start"] > 1 + 1e-12) == found["remotely_contagious"]).all()  # lemma 4
    assert (found["diffusion"][found["remotely_contagious"]] > 1).all()  # theorem 3


@pytest.mark.parametrize(("sellers_buffer", "sunk"), [(50, set()), (5, {"buyer", "seller"})])
def test_protection_is_worth_nothing_from_a_seller_that_fails(sellers_buffer, sunk):
    system = knockon.System(
        {"id": ["issuer", "buyer", "seller"], "equity": [1, 8, sellers_buffer]},
        {"creditor": ["buyer"], "debtor": ["issuer"], "amount": [10]},
        cds={"buyer": ["buyer"], "seller": ["seller"], "reference": ["issuer"], "notional": [10]},
    )
    assert set(knockon.monitor(system).agents.filter(pl.col("susceptibility") > 0)["id"]) == sunk
    assert by(knockon.monitor(system, no_cds=True).agents, "id", "susceptibility") == {
        "issuer": 0,
        "buyer": 1,
        "seller": 0,
    }


def test_a_group_can_sink_what_no_member_does():
    system = banks(dict.fromkeys("abcd", 1), ("c", "a", 0.6), ("c", "b", 0.6), ("d", "c", 1), kind=["x", "x", "y", "y"])
    result = knockon.monitor(system, joint="kind=x", by="kind")
    assert result.joint.select("agents", "diffusion").row(0) == (2, 1.5)
    assert by(result.groups, "group", "diffusion") == {"x": 0, "y": 0.5}


def test_large_banks_against_the_top_small_ones():
    system = banks(dict.fromkeys("abcd", 1), ("a", "b", 1), ("d", "a", 1), size=["large", "small", "small", "micro"])
    row = knockon.monitor(system).small_banks.row(0, named=True)
    assert (row["large"], row["top_small"], row["small_at_zero"]) == pytest.approx((1.5, 1.5, 2 / 3))


def test_no_edges_and_too_many_are_both_told():
    assert "--buffer-scale" in knockon.monitor(banks({"a": 1, "b": 1}, ("a", "b", 0.5))).findings[0]
    with pytest.raises(knockon.TooLargeError, match="overflows"):
        measures(sparse.csr_array(1 - np.eye(720)), np.ones(720) / 720, Workers())
    with pytest.raises(knockon.OptionError, match="--recovery plays no part"):
        knockon.monitor(banks({"a": 1}), recovery=0.4)


def test_fluidity_is_given_by_layer_with_banks_first():
    result = knockon.monitor(knockon.generate(dates=1))
    assert result.layers.select("layer", pl.col("fluidity").round(3)).rows() == [("bank", 0.4), ("firm", 0)]
    assert f"is {result.layers['fluidity'][0]:.4f} for banks" in result.findings[1]


def test_value_sets_the_weights():
    system = banks(dict.fromkeys("abc", 1), ("b", "a", 3), ("c", "b", 1), total_assets=[10, 30, 60])
    by_debts, by_assets = knockon.monitor(system), knockon.monitor(system, value="total_assets", joint="a")
    assert by_debts.agents["weighted_susceptibility"].to_list() == pytest.approx([0, 0.25, 0])
    assert by_assets.agents["weighted_susceptibility"].to_list() == pytest.approx([0, 0.3, 0.6 * 1.5])
    assert by_assets.joint["weighted_diffusion"].item() == pytest.approx(0.3 + 0.6 / 2)
    assert [one.options["value"]["bank"] for one in (by_debts, by_assets)] == ["share of all debts", "total_assets"]
