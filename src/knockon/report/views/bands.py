import polars as pl

from knockon.models.choices import kind_in
from knockon.models.rules import DIFFERENTIAL
from knockon.report.lazy import Chart, alt, charts
from knockon.report.losses import TELL_APART, has_amounts, saturation
from knockon.report.parts import Dates, Figure, Listing, When, at, first, headings, heads, labelled, largest
from knockon.report.phrases import RISK_UNIT, agents_of, kind_of_shock, mean_count, number, percent, shock_to, tied
from knockon.scenarios.error_bands import COVERAGE, BandsResult
from knockon.support.untyped import Row


def title(result: BandsResult) -> str:
    question = (
        f"Whose {kind_of_shock(result)} hurts most"
        if result.options["analysis"] == "rank"
        else "Who is hurt by the shock"
    )
    return f"{question}, over {result.options['samples']:,} estimated networks"


def findings(result: BandsResult, date: When) -> list[str]:
    scenarios, sentences = at(result.scenarios, date), []
    if unstable := _share_collapsing(result, date):
        sentences.append(
            f"In {percent(unstable)} of the networks the spectral radius is 1 or more. Any shock that reaches the "
            "unstable part then ends in the same collapse; see --rounds, --recovery and first_round."
            + " On real networks as unstable, the band missed that collapse by a little, nearly every time."
            * (result.options["method"] == "fitness")
        )
    if row := first(labelled(scenarios.head(1), "scenario").drop_nulls("systemic_risk"), date):
        if result.options["analysis"] == "rank":
            ties = tied(scenarios["systemic_risk"], row["systemic_risk"])
            subject = f"{shock_to(result, row['label'])} hurts most{ties}, with"
        else:
            sentences += _defaults(result, row)
            subject = f"The shock ({row['label']}) has"
        sentences.append(
            f"{subject} a mean systemic risk of {number(row['systemic_risk'])}. Nine in ten of the estimated networks "
            f"give {number(row['q05'])} to {number(row['q95'])}, "
            f"and the worst 5% average {number(row['expected_shortfall'])}."
        )
        if scenarios.height > 1:
            risk = pl.col("systemic_risk")
            samples = at(result.samples, date).with_columns(worst=risk >= risk.max().over("sample"))
            share = samples.filter(scenario=row["scenario"])["worst"].sum() / result.options["samples"]
            sentences.append(f"It is the worst, or tied for it, in {percent(float(share))} of the networks.")
        if result.options["analysis"] == "rank" and not unstable:
            sentences += saturation(result, date, scenarios, TELL_APART)
    if at(result.networks, date)["spectral_radius"].n_unique() == 1 and not (scenarios["deviation"] > 1e-14).any():
        return [
            *sentences,
            "Every network gives the same figures, as when the known exposures leave nothing to estimate.",
        ]
    return [
        *sentences,
        f"The networks are estimated from totals by {result.options['method']}; the true one is unknown. "
        + _coverage(result),
    ]


def _share_collapsing(result: BandsResult, date: When) -> float:
    """Of the networks. Under any other rule, or with a limit on rounds, a radius of 1 means no collapse."""
    kind = kind_in(result.options)
    if kind is None or kind.rule is not DIFFERENTIAL or result.options["rounds"]:
        return 0.0
    return float((~at(result.networks, date)["stable"]).to_numpy().mean())


def _defaults(result: BandsResult, row: Row) -> list[str]:
    if not has_amounts(result) or not row["direct_defaults"] + row["defaults"]:
        return []
    noun = agents_of(result.options["layers"])
    return [
        f"{noun.capitalize()}s in default, on average: {mean_count(row['direct_defaults'])} at once, and "
        f"{mean_count(row['defaults'])} more through the network."
    ]


def _coverage(result: BandsResult) -> str:
    held = COVERAGE[result.options["method"]]
    return (
        f"Where the network was known, such a 5–95% band held the true risk in {held.sparse:.0%} of cases on sparse "
        f"synthetic networks, and in {held.dense:.0%} on dense real ones under the original DebtRank."
    )


def _fallen(result: BandsResult) -> pl.DataFrame | None:
    if result.agents is None:
        return None
    agents = result.agents.filter(pl.col("initial") < 1) if "initial" in result.agents.columns else result.agents
    return largest(agents.filter(pl.col("default_chance") > 0), "default_chance")


def figures(result: BandsResult) -> list[Figure]:
    def bands(dates: Dates) -> Chart:
        top = labelled(heads(result.scenarios, dates, 15), "scenario").with_row_index("place")
        rows = top.select("date", "place", "label", "systemic_risk", "q05", "q95", "expected_shortfall")
        tips = charts.tips(
            label="Name", systemic_risk="Mean", q05="5%", q95="95%", expected_shortfall="Expected shortfall"
        )
        base = charts.chart(rows).encode(
            y=alt.Y("label:N", sort=alt.EncodingSortField("place", op="min"), title=None), tooltip=tips
        )
        return alt.layer(
            base.mark_rule(color=charts.PALETTE[4], strokeWidth=7).encode(
                x=alt.X("q05:Q", title=f"Systemic risk ({RISK_UNIT})"), x2="q95:Q"
            ),
            base.mark_circle(color=charts.BLUE, size=90, opacity=1).encode(x="systemic_risk:Q"),
            base.mark_tick(color=charts.ALERT, thickness=2, opacity=1).encode(x="expected_shortfall:Q"),
        ).properties(height=alt.Step(24))

    return [
        Figure(
            "bands",
            "Systemic risk, with error bands",
            "The dot is the mean, the bar runs from 5% to 95%, and the tick is the mean of the worst 5%. "
            + _coverage(result),
            bands,
        )
    ]


def listings(result: BandsResult) -> list[Listing]:
    columns = headings(
        "scenario name",
        systemic_risk="Mean",
        q05="5%",
        q50="Median",
        q95="95%",
        expected_shortfall="Expected shortfall",
        cascade_chance="Chance of a cascade",
    )
    shown = [Listing("Systemic risk", result.scenarios, columns, in_terminal=True)]
    if (fallen := _fallen(result)) is not None:
        shown.append(
            Listing(
                "Chance of default through the network",
                fallen,
                headings("scenario id name default_chance"),
                in_terminal=result.options["analysis"] == "stress",
            )
        )
    return shown
