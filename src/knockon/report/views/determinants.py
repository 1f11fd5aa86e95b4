from functools import partial

import polars as pl

from knockon.analyses.determinants import EFFECTS, REGRESSORS, DeterminantsResult
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Dates, Figure, Listing, When, dates_of, first, headings
from knockon.report.phrases import RISK_UNIT, in_unit
from knockon.report.regressions import as_latex, correlation_listings, journal_table
from knockon.report.views.rank import yearly_listing
from knockon.results.measures.regression import FEWEST_CLUSTERS
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed

_FEW_SECTORS = 10
_UNITS = {
    "firm_concentration": "Firms' concentration on lenders (Herfindahl index)",
    "bank_concentration": "Banks' concentration on sectors (Herfindahl index)",
    "diffusion": "Banks' weighted diffusion influence",
    "leverage": "Banks' leverage (assets over buffer)",
    "dependency": "Firms' bank dependency (loans over assets)",
}


def title(result: DeterminantsResult) -> str:
    return "Why a sector is risky"


def findings(result: DeterminantsResult, date: When) -> list[str]:
    sentences = []
    if row := first(result.correlations.drop_nulls("pearson").top_k(1, by=pl.col("pearson").abs()), None):
        sentences.append(
            f"Over {counted(row['observations'], 'observation')}, riskiness goes most closely with "
            f"{row['variable'].replace('_', ' ')}, at a correlation of {row['pearson']:.2f}."
        )
    fitted = [label for label in EFFECTS if f"OLS {label}" in set(result.coefficients["model"])]
    if not fitted:
        return [*sentences, "No regression could be run; the warnings say why."]
    return [*sentences, _significant(result, fitted[-1])]


def _significant(result: DeterminantsResult, label: str) -> str:
    effects = {"none": "no", "both": "sector and time"}.get(label, label)
    rows, sectors = (
        result.coefficients.filter(pl.col("term") != "constant", model=f"OLS {label}"),
        result.panel.drop_nulls("firm_concentration")["sector"].n_unique(),
    )
    if "clustered_p_value" not in rows.columns or not rows["clustered_p_value"].count():
        return (
            "No term can be called significant: that needs errors clustered by sector, which this result lacks. "
            f"They take {FEWEST_CLUSTERS} sectors or more."
        )
    clear = rows.filter(pl.col("clustered_p_value") < 0.05).select("term", "estimate").rows()
    terms = [f"{term.replace('_', ' ')} ({estimate:+.2f})" for term, estimate in clear]
    found = (
        f"the terms significant at 5% are {listed(terms)}"
        if len(terms) > 1
        else f"{listed(terms) or 'no term'} is significant at 5%"
    )
    caution = f" With only {sectors} sectors, even those errors are rough." if sectors < _FEW_SECTORS else ""
    return f"In logs, with {effects} fixed effects and errors clustered by sector, {found}.{caution}"


def figures(result: DeterminantsResult) -> list[Figure]:
    def scatter(line: Row, _: Dates) -> Chart:
        rows = result.panel.select(
            label=pl.concat_str("sector", "date", separator=", ", ignore_nulls=True),
            part=pl.lit(""),
            x=line["variable"],
            value="riskiness",
        )
        rows = rows.drop_nulls().tail(2000)
        ends = pl.DataFrame({"x": [rows["x"].min(), rows["x"].max()]}).with_columns(
            value=line["intercept"] + line["slope"] * pl.col("x")
        )
        across, up = (
            charts.across(
                _UNITS.get(line["variable"]) or in_unit(result, "Loans from banks"),
                scale=alt.Scale(zero=False),
                axis=alt.Axis(tickCount=6),
            ),
            charts.upward(f"Riskiness ({RISK_UNIT})"),
        )
        fitted = charts.chart(ends).mark_line(color=charts.ALERT).encode(x=across, y=up)
        return (charts.points(rows, across, up) + fitted).properties(height=190)

    return [
        Figure(
            line["variable"],
            f"Riskiness against {line['variable'].replace('_', ' ')}",
            f"Each dot is a sector at one date. The fitted line has a correlation of {line['pearson']:.2f}.",
            partial(scatter, line),
        )
        for line in result.correlations.drop_nulls(["pearson", "slope"]).iter_rows(named=True)
    ]


def _regressions(result: DeterminantsResult) -> list[Listing]:
    titles = {"OLS": "Riskiness by OLS, in logs", "GMM": "Riskiness by GMM with two lags, in logs"}
    effects = {"none": "No effects", "sector": "Sector effects", "time": "Time effects", "both": "Both effects"}
    return [
        listing
        for method, name in titles.items()
        for listing in journal_table(
            name, result.coefficients, result.tests, {f"{method} {key}": text for key, text in effects.items()}
        )
    ]


def listings(result: DeterminantsResult) -> list[Listing]:
    regressions = _regressions(result)
    shown = [
        *regressions,
        Listing(
            "The panel",
            result.panel,
            headings(f"sector riskiness {' '.join(REGRESSORS)} loans_per_firm"),
            in_terminal=not regressions,
        ),
        Listing(
            "Correlations with riskiness",
            result.correlations,
            headings("variable pearson spearman"),
            by_date=False,
            in_terminal=not regressions,
        ),
    ]
    shown += correlation_listings(result.cross_correlations)
    if len(dates_of(result)) > 1:
        shown.append(yearly_listing("Rank in riskiness, by year", result.ranks.filter(measure="riskiness"), "sector"))
    return shown


def files(result: DeterminantsResult) -> dict[str, str]:
    return as_latex(_regressions(result))
