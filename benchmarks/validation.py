"""The figures of docs/validation.md: other programs' results, history, the range of answers, and error bands."""

import numpy as np
import polars as pl

import knockon
from benchmarks import bands, runs
from benchmarks.measure import show
from benchmarks.runs import SHARED

EXPECTED, DATA = SHARED / "expected", SHARED / "data"
SIXTY, EU_2016 = EXPECTED / "sixty-banks", DATA / "eu-stress-2016"


def run():
    if not EXPECTED.exists():
        return print("  The reference data is not in ../shared, so this is left out.")
    for part in (run_agreement, runs.run_history, run_assumptions, bands.run):
        print(f"  {part.__doc__}")
        part()
    return None


def _stored(path):
    return pl.read_csv(path, infer_schema_length=None)


def _gap(expected, found, keys, relative=False):
    """The largest difference in any of the stored figures. Every stored row must have been found."""
    found = expected.select(keys).join(found, on=keys, how="left", maintain_order="left")
    theirs, ours = (table.select(expected.drop(keys).columns).cast(float).to_numpy() for table in (expected, found))
    gaps = np.abs(ours - theirs)
    return (gaps / np.maximum(np.abs(theirs), 1e-300) if relative else gaps).max()


def run_agreement():
    """Largest differences from other programs' stored results."""
    gaps = [
        _gap(
            rows.select("scenario", "systemic_risk", "defaults"),
            knockon.rank(SIXTY, model=model, buffer_scale=scale).scenarios,
            ["scenario"],
        )
        for file, scale in (("rank.csv", 1), ("rank-quarter-buffers.csv", 0.25))
        for (model,), rows in _stored(SIXTY / file).group_by("model")
    ]
    show("NetworkRiskMeasures: systemic risk and defaults", max(gaps), "", 1e-9)
    settings = {
        "monitor": {},
        "monitor-quarter-buffers": {"buffer_scale": 0.25},
        "monitor-continuous": {"continuous": True},
    }
    gaps = [
        _gap(_stored(SIXTY / f"{file}.csv"), knockon.monitor(SIXTY, **each).agents, ["id"])
        for file, each in settings.items()
    ]
    show("NetworkRiskMeasures: susceptibility and diffusion", max(gaps), "", 1e-9)
    show("NetworkRiskMeasures: exposures by maximum entropy", _max_entropy(), "", 1e-6)
    gaps = []
    for (external, network), rows in _stored(SIXTY / "clearing.csv").group_by("external_recovery", "network_recovery"):
        options = {"model": "clearing", "external_recovery": external, "network_recovery": network}
        gaps.append(
            _gap(
                rows.select("id", "owes", "pays"),
                knockon.stress(SIXTY, asset_shock="all:0.045", **options).agents,
                ["id"],
            )
        )
    show("systemicrisk: clearing payments", max(gaps), "", 1e-9)
    show("syslosseval: sales and discounts, relative", _fire_sales(), "", 1e-9)
    show("neva: each bank's loss, relative", _valuation(), "", 1e-9)
    found = knockon.supply(EXPECTED / "supply").scenarios
    show("GLcascade: lost output", _gap(_stored(EXPECTED / "supply-ranking.csv"), found, ["scenario"]), "", 1e-9)


def _max_entropy():
    known = knockon.load(SIXTY)
    owed = known.to_matrix(rows="creditor")[0]
    totals = known.agents.with_columns(interbank_claims=owed.sum(axis=1), interbank_debts=owed.sum(axis=0))
    return _gap(
        _stored(SIXTY / "max-entropy.csv"),
        knockon.reconstruct(knockon.System(totals)).exposures,
        ["creditor", "debtor"],
    )


def _fire_sales():
    whole, gaps = knockon.load(EU_2016), []
    system = knockon.System(whole.agents, holdings=whole.holdings, assets=whole.assets)
    for (scale,), rows in _stored(EXPECTED / "fire-sales" / "discounts.csv").group_by("impact_scale"):
        options = {"fire_sales": True, "strict_leverage": True, "impact_scale": scale}
        found = knockon.stress(system, scenarios=EU_2016 / "losses.csv", **options).assets
        gaps.append(_gap(rows.drop("impact_scale"), found, ["scenario", "asset"], relative=True))
    return max(gaps)


def _valuation():
    whole, gaps = knockon.load(EU_2016), []
    for (scale, volatility), rows in _stored(EXPECTED / "valuation.csv").group_by("equity_scale", "equity_volatility"):
        system = knockon.System(whole.agents.with_columns(pl.col("equity") * scale), whole.exposures)
        options = {"preset": "supervisory", "equity_volatility": volatility}
        found = knockon.stress(system, scenarios=EU_2016 / "losses.csv", **options).agents
        gaps.append(_gap(rows.select("scenario", "id", "gross_loss"), found, ["scenario", "id"], relative=True))
    return max(gaps)


def run_assumptions():
    """Real banks under the usual cases of sensitivity. Amounts are in EUR billion."""
    losses = _stored(EU_2016 / "losses.csv").filter(scenario="adverse-2018")
    shocks = {
        "51 EU banks in 2015, the EBA's adverse losses": (EU_2016, {"scenarios": losses}),
        "EU banks in 2025, a tenth of loans to firms goes bad": (
            DATA / "eu-banks-2025",
            {"default_rate": "layer=firm:0.1", "date": "last"},
        ),
    }
    for label, (data, shock) in shocks.items():
        result, severe = knockon.sensitivity(data, **shock), knockon.stress(data, **shock)
        cases, banks = result.cases, severe.agents.filter(layer="bank")
        print(f"  {label}: {banks.height} banks, {cases.height} cases; {result.drivers['option'][0]} matters most")
        papers = {**severe.ratios.row(0, named=True), "defaults": banks["defaulted"].sum()}
        for name, scale in (("scenario_loss", 1e-3), ("contagion_loss", 1e-3), ("ratio_after", 100), ("defaults", 1)):
            base, figures = scale * cases.filter("is_base")[name][0], scale * cases[name]
            detail = f"from {figures.min():.4g} to {figures.max():.4g}; papers' preset {scale * papers[name]:.4g}"
            show(f"  {name}, base case", base, "%" * (scale == 100), detail=detail)
    ranked = knockon.sensitivity(DATA / "eu-banks-2025", only="layer=bank", date="last").cases
    detail = f"{ranked['scenario'].n_unique()} different banks come first in {ranked.height} cases"
    show("EU banks in 2025: of the ten riskiest, the fewest that stay so", ranked["in_common"].min(), "", detail=detail)
    belgium = knockon.load(DATA / "be-supply-2015")
    for label, system in (("with", belgium), ("without", knockon.System(belgium.agents, supplies=belgium.supplies))):
        worst = knockon.supply(system, level=0.1).scenarios.row(0, named=True)
        show(
            f"Belgium, worst loss of 10% of an industry, {label} needs",
            100 * worst["output_lost"],
            "%",
            detail=worst["scenario"],
        )
