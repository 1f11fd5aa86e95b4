"""Hide a known network, estimate it from its totals, and see how often the error bands hold the true risk."""

from pathlib import Path

import polars as pl

import knockon
from benchmarks.measure import show
from knockon.scenarios.error_bands import COVERAGE

COUNTRIES = Path(__file__).parents[2] / "shared" / "data" / "bis-countries"
ORIGINAL = {"model": "debtrank-original"}


def run():
    """How often error bands hold the true risk."""
    synthetic = [knockon.generate(banks=60, dates=1, seed=seed).keep("layer=bank") for seed in range(20)]
    for method, stated in COVERAGE.items():
        held = [_held(known, {}, method=method, seed=seed) for seed, known in enumerate(synthetic)]
        _show(f"5–95% bands by {method} hold the true risk: sparse", held, stated=stated.sparse)
        if not COUNTRIES.exists():
            print(f"  There is no {COUNTRIES}, so the dense networks are skipped.")
            continue
        aim = 70 if method == "fitness" else None
        for label, lenders_only, model, at_least, figure in (
            ("all countries, original DebtRank", False, ORIGINAL, aim, stated.dense),
            ("all countries, preset supervisory", False, {"preset": "supervisory"}, aim, None),
            ("reporting countries, original DebtRank", True, ORIGINAL, aim, None),
            ("all countries, default model: one collapse", False, {}, aim, None),
        ):
            networks = list(_countries(lenders_only))
            densities = [_density(known) for known in networks]
            held = [
                _held(known, model, method=method, density=each)
                for known, each in zip(networks, densities, strict=True)
            ]
            _show(f"  real: {label}", held, at_least, figure, f"; {min(densities):.0%} to {max(densities):.0%} linked")


def _held(known, model, **estimate):
    """Each default's band against its true risk. Any method gets a risk of 0 right, so those are left out."""
    truth = knockon.rank(known, **model).scenarios.select("scenario", truth="systemic_risk")
    bands = knockon.rank(knockon.System(known.agents), samples=200, **model, **estimate).scenarios
    cases = bands.join(truth, on="scenario").filter(pl.col("truth") > 0)
    return cases.select(
        held=pl.col("truth").is_between("q05", "q95"), error=(pl.col("systemic_risk") / pl.col("truth") - 1).abs()
    )


def _show(label, held, at_least=None, stated=None, more=""):
    by_network = [one["held"].mean() for one in held]
    coverage = sum(by_network) / len(held)
    detail = f"{len(pl.concat(held)):,} defaults; {min(by_network):.0%} to {max(by_network):.0%} by network{more}"
    show(label, 100 * coverage, "%", at_least=at_least, detail=detail)
    show("    error of the mean, for the median default", 100 * pl.concat(held)["error"].median(), "%")
    if stated is not None:
        show("    off the figure that reports state", 100 * abs(coverage - stated), "points", 3)


def _countries(lenders_only):
    """Each year's cross-border claims in the BIS's statistics, among the countries with a buffer, with their totals."""
    system = knockon.load(COUNTRIES)
    for (date,), agents in system.agents.group_by("date", maintain_order=True):
        links = system.exposures.filter(pl.col("amount") > 0, date=date).drop("date")
        takes_part = pl.col("id").is_in(links["creditor"].implode()) | (not lenders_only)
        agents = agents.drop("date").filter(takes_part, pl.col("buffer") > 0)
        links = links.filter(pl.all_horizontal(pl.col("creditor", "debtor").is_in(agents["id"].implode())))
        for side, total in (("creditor", "interbank_claims"), ("debtor", "interbank_debts")):
            sums = links.group_by(id=side).agg(pl.col("amount").sum().alias(total))
            agents = agents.join(sums, on="id", how="left", maintain_order="left").with_columns(
                pl.col(total).fill_null(0)
            )
        yield knockon.System(agents, links)


def _density(known):
    lends, borrows = known.agents["interbank_claims"] > 0, known.agents["interbank_debts"] > 0
    return known.exposures.height / (lends.sum() * borrows.sum() - (lends & borrows).sum())
