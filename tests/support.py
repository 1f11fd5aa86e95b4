"""Random systems, and the comparisons that the tests share."""

import os
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from hypothesis import strategies as st

import knockon
from tests import reference

seeds = st.integers(0, 2**32 - 1)
PASSWORD = "s3cret-word"  # of the tests' own database server
SMALL_ECONOMY = {"banks": 14, "firms": 60, "sectors": 4, "dates": 3, "assets": 3, "add": "pd", "seed": 1}
SHAPES = ("banks", "register", "linked", "islands")


def assert_exact(actual, expected):
    """The accuracy that the product promises."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=0)


def random_matrix(seed, shape, radius):
    """V with the given spectral radius if it has a cycle, and each agent's layer."""
    random = np.random.default_rng(seed)
    banks = int(random.integers(2, 7))
    size = int(random.integers(3, 14)) if shape == "banks" else banks + int(random.integers(8, 30))
    layer = np.zeros(size, int) if shape == "banks" else random.permutation(np.arange(size) >= banks).astype(int)
    between_firms = np.outer(layer, layer) > 0
    density = np.where(between_firms, 0.05 * (shape in ("linked", "islands")), random.uniform(0.15, 0.5))
    matrix = (random.random((size, size)) < density) * random.lognormal(0, 1, (size, size)) * (1 - np.eye(size))
    matrix *= np.where(between_firms, 0.4, 1.0)
    if shape == "islands":  # several components, with some links from one to the next
        island = random.integers(4, size=size)
        downhill = (island[:, None] > island) & (random.random((size, size)) < 0.08)
        matrix *= (island[:, None] == island) * random.uniform(0.7, 1.3, 4)[island] + downhill
    found = reference.radius(matrix)
    return matrix * (radius / found if found > 1e-3 else 0.4), layer


@dataclass
class Case:
    """A small random economy, as rows for the reference and as a System for the product."""

    agents: list
    exposures: list

    @staticmethod
    def draw(seed, layers=("bank", "firm"), strength=0.3):
        random = np.random.default_rng(seed)
        agents = [
            {
                "id": f"a{row:02}",
                "layer": layers[row % len(layers)],
                "buffer": random.lognormal(2, 0.5),
                "value": random.lognormal(),
                "sector": f"s{random.integers(3)}",
            }
            for row in range(random.integers(4, 14))
        ]
        pairs = [random.choice(len(agents), 2, replace=False) for _ in range(2 * len(agents))]
        exposures = [
            {"creditor": agents[c]["id"], "debtor": agents[d]["id"], "amount": 5 * strength * random.lognormal(0, 0.9)}
            for c, d in pairs
        ]
        return Case(agents, exposures)

    @property
    def system(self):
        return knockon.System(pl.DataFrame(self.agents), pl.DataFrame(self.exposures))

    @property
    def ids(self):
        return [agent["id"] for agent in self.agents]

    @property
    def weights(self):
        return reference.weights(self.agents)

    def column(self, name):
        return np.array([agent[name] for agent in self.agents])

    def matrix(self, model="feedback", **options):
        return reference.vulnerability(self.agents, self.exposures, model, **options)


def bank_and_firm():
    """The worked example of docs/methods.md."""
    agents = {"id": ["bank", "firm"], "layer": ["bank", "firm"], "equity": [10, None], "total_assets": [100, 32]}
    return knockon.System(agents, {"creditor": ["bank"], "debtor": ["firm"], "amount": [8]})


def banks(buffers, *exposures, **columns):
    """A system of banks from {id: buffer} and (creditor, debtor, amount) rows."""
    rows = pl.DataFrame(list(exposures), schema=["creditor", "debtor", "amount"], orient="row") if exposures else None
    return knockon.System({"id": list(buffers), "buffer": list(buffers.values()), **columns}, rows)


def by(table, key, column):
    return dict(table.select(key, column).iter_rows())


def skip_or_fail(reason):
    """CI must not pass for want of something to test with."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def assert_reconciles(checked):
    signs = {"in the file": 1, "added": 1, "left out": -1, "used": -1}
    for lines in checked.reconciliation.partition_by("table"):
        sign = lines["status"].replace_strict(signs)
        assert (sign * lines["rows"]).sum() == 0, lines
        assert (sign * lines["amount"]).sum() == pytest.approx(0, abs=1e-9 * lines["amount"].abs().sum()), lines
