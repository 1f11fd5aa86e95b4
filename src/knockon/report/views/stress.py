import polars as pl

from knockon.analyses.stress import StressResult
from knockon.report import chains
from knockon.report.lazy import Chart, alt, charts
from knockon.report.network import network_figures
from knockon.report.parts import Dates, Figure, Listing, When, at, dates_of, heads, labelled, largest, layers_of
from knockon.report.phrases import RISK_UNIT, costs, number, percent
from knockon.report.views.rank import scenario_columns
from knockon.running.result import picture_of
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed, quoted

_BARS = 15


def title(result: StressResult) -> str:
    return "Who is hurt by the shock"


def worst_rows(result: StressResult, table: pl.DataFrame) -> pl.DataFrame:
    """The rows of each date's worst scenario."""
    if result.scenarios["scenario"].n_unique() == 1:
        return table
    worst = largest(result.scenarios, "total", 1).select("date", "scenario")
    return table.join(worst, on=["date", "scenario"], how="semi", nulls_equal=True, maintain_order="left")


def findings(result: StressResult, date: When) -> list[str]:
    scenarios = at(result.scenarios, date)
    row = largest(scenarios, "total", 1).row(0, named=True)
    subject = (
        f"Of {counted(scenarios.height, 'scenario')}, the worst is {quoted(row['scenario'])}. It"
        if scenarios.height > 1
        else f"The shock ({row['scenario']})"
    )
    if row["status"] == "diverged":
        return [f"{subject} sets off gains that grow without limit, so there are no figures."]
    sentences = [
        f"{subject} has a direct effect of {number(row['direct'])} and a systemic risk of "
        f"{number(row['systemic_risk'])}: "
        f"contagion {costs(row, layers_of(scenarios))}."
    ]
    channels = at(result.channels, date).filter(scenario=row["scenario"])
    if channels.height > 1 and (channels["risk"] >= 0).all() and row["systemic_risk"] > 0:
        channel, risk = channels.sort("risk").select("channel", "risk").row(-1)
        sentences.append(f"The main channel is {channel}, with {percent(risk / row['systemic_risk'])} of it.")
    return sentences + cascade_findings(result, date, row) + chains.findings(result, date, row["scenario"])


def cascade_findings(result: StressResult, date: When, row: Row) -> list[str]:
    if not row["defaults"]:
        return ["Contagion brings no further agent to default."]
    fallen = at(result.agents, date).filter(pl.col("scenario") == row["scenario"], "defaulted", pl.col("initial") < 1)
    names = labelled(largest(fallen, "loss", 3), "id")["label"].to_list()
    sentence = (
        f"Contagion brings {counted(row['defaults'], 'more agent')} to default: {listed(names, row['defaults'])}."
    )
    if row["persistent_from"] is None:
        return [sentence]
    return [
        f"{sentence} The last falls in round {row['persistent_from'] - 1}; "
        f"the persistent phase begins in round {row['persistent_from']}."
    ]


def hardest_hit(result: StressResult) -> pl.DataFrame:
    return largest(worst_rows(result, result.agents).filter(pl.col("loss") != 0), "loss")


def figures(result: StressResult) -> list[Figure]:
    several, layers = result.scenarios["scenario"].n_unique() > 1, layers_of(result.scenarios)
    which = " in the worst scenario" if several else ""
    parts = {"direct": "direct", "systemic_risk": "contagion"}

    def ranking(dates: Dates) -> Chart:
        top = heads(largest(result.scenarios, "total"), dates, _BARS).with_columns(label="scenario")
        return charts.bars(charts.long_form(top, parts), f"Total risk ({RISK_UNIT})")

    def hurt(dates: Dates) -> Chart:
        top = labelled(largest(heads(hardest_hit(result), dates, _BARS), "stress"), "id").with_columns(
            added=pl.col("stress") - pl.col("initial")
        )
        long = charts.long_form(top, {"initial": "direct", "added": "contagion"})
        return charts.bars(long, "Stress (share of own buffer lost; 100% is default)", format="%")

    def rounds(dates: Dates) -> Chart:
        rows = heads(worst_rows(result, result.rounds), dates, 300).rename({"round": "x"})
        long = charts.long_form(rows, {f"risk_{layer}": layer for layer in layers}, ("date", "x"))
        waves = rows.filter(pl.col("new_defaults") > 0).select("date", "x", "new_defaults", "spectral_radius")
        marks = (
            charts.chart(waves)
            .mark_rule(color=charts.ALERT, strokeDash=[3, 3])
            .encode(
                x="x:Q",
                tooltip=charts.tips(x="Round", new_defaults="Defaults", spectral_radius="Spectral radius after"),
            )
        )
        return marks + charts.lines(
            long, charts.across("Round", axis=alt.Axis(tickMinStep=1)), "Risk (share of buffers lost)", "Borne by"
        )

    def history(_: Dates) -> Chart:
        long = charts.long_form(largest(result.scenarios, "total", 1), parts, ("date",))
        return charts.over_time(long, "Risk (share of buffers lost)")

    def channels(dates: Dates) -> Chart:
        rows = heads(largest(worst_rows(result, result.channels), "risk"), dates, _BARS)
        return charts.bars(
            rows.select("date", label="channel", part="layer", value="risk"), f"Systemic risk ({RISK_UNIT})", "Borne by"
        )

    shown = [] if result.chains is None else chains.figures(result, worst_rows(result, result.chains))
    if several or not (result.agents["loss"] != 0).any():
        shown.append(
            Figure("ranking", "The scenarios", "Each bar is the shock's own effect, plus what contagion adds.", ranking)
        )
    if (result.agents["loss"] != 0).any():
        shown += [
            Figure(
                "agents",
                f"The hardest hit{which}",
                "Those who lose most money by contagion, and how near it brings them to default.",
                hurt,
            ),
            Figure(
                "rounds",
                f"Round by round{which}",
                "Stress that contagion has added so far. A dashed line marks a wave of defaults.",
                rounds,
            ),
        ]
    if result.channels["channel"].n_unique() > 1:
        shown.append(
            Figure(
                "channels",
                f"By channel{which}",
                "How the stress arrived. The bars add up to the systemic risk.",
                channels,
            )
        )
    if len(dates_of(result)) > 1:
        shown.append(
            Figure("history", f"Over time{which}", "The same shock, applied to each date's balance sheets.", history)
        )
    return shown + network_figures(picture_of(result))


def listings(result: StressResult) -> list[Listing]:
    agents = {
        "id": "Id",
        "name": "Name",
        "layer": "Layer",
        "initial": "Start",
        "stress": "End",
        "loss": "Loss",
        "pays": "Pays",
        "defaulted": "Default",
    }
    waves = worst_rows(result, result.rounds).filter(pl.col("new_defaults") > 0)
    wave_columns = {
        "round": "Round",
        "new_defaults": "Defaults",
        "systemic_risk": "Risk so far",
        "spectral_radius": "Spectral radius after",
    }
    scenarios = {"scenario": "Scenario", "direct": "Direct", **scenario_columns(result.scenarios)}
    return [
        Listing("Scenarios", largest(result.scenarios, "total"), scenarios, in_terminal=True),
        Listing("Largest losses by contagion", hardest_hit(result), agents, in_terminal=True),
        Listing("Waves of defaults", waves, wave_columns, in_terminal=True),
    ]
