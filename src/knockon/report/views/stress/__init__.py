from functools import partial

import polars as pl

from knockon.analyses.stress import StressResult
from knockon.models.shocks import THE_RUN
from knockon.report import ratios, supply
from knockon.report.lazy import Chart, alt, charts
from knockon.report.losses import (
    FAILED_BEFORE,
    ON_LOANS,
    STARTS_IN_DEFAULT,
    all_lost,
    direct_losses,
    has_amounts,
    head_count,
    network_losses,
    with_split,
)
from knockon.report.network import network_figures
from knockon.report.parts import (
    Dates,
    Figure,
    Listing,
    When,
    at,
    dates_of,
    headings,
    heads,
    labelled,
    largest,
    layers_of,
)
from knockon.report.phrases import RISK_UNIT, money, number, percent, plural, tied
from knockon.report.runs import run_in_words, with_channels
from knockon.report.views.rank import scenario_columns
from knockon.report.views.stress import chains, fire_sales
from knockon.report.what_if import amended, comparison
from knockon.results.result import picture_of
from knockon.support.untyped import Row
from knockon.support.wording import counted, quoted

_BARS = 15
_AT_ONCE = STARTS_IN_DEFAULT & ~FAILED_BEFORE
_SPREAD = "through the network"


def title(result: StressResult) -> str:
    return "Who is hurt by the shock" + (f", {words}" if (words := with_channels(result.options)) else "")


def worst_rows(result: StressResult, table: pl.DataFrame) -> pl.DataFrame:
    """The rows of each date's worst scenario."""
    if result.scenarios["scenario"].n_unique() == 1:
        return table
    worst = largest(result.scenarios, "total", 1).select("date", "scenario")
    return table.join(worst, on=["date", "scenario"], how="semi", nulls_equal=True, maintain_order="left")


def findings(result: StressResult, date: When) -> list[str]:
    scenarios = at(result.scenarios, date)
    row = largest(scenarios, "total", 1).row(0, named=True)
    name, sentences = row["scenario"], []
    opening = f"Under the shock ({name}),"
    if scenarios.height > 1 and row["total"] is not None:
        worst = quoted(name) + tied(scenarios["total"], row["total"])
        opening = f"Of {counted(scenarios.height, 'scenario')}, the worst is {worst}. There,"
    if row["status"] == "diverged":
        return [f"The shock ({name}) sets off gains that grow without limit, so there are no figures."]
    fallen = head_count(result, date, name, _AT_ONCE)
    count = at(result.agents, date).filter(_AT_ONCE, scenario=name).height
    sentences.append(
        f"{amended(result)}{opening} {fallen or 'nobody'} {'default' if count > 1 else 'defaults'} at once."
    )
    if name == THE_RUN and result.options.get("run"):
        sentences[0] = f"{amended(result)}There is no shock but the run."
    elif has_amounts(result):
        sentences[0] += f" Directly, {direct_losses(result, date, name)}."
    sentences += supply.of_a_shock(row, result.options)
    if run := run_in_words(result.options):
        sentences.append(f"In the run, {run}. What that costs is counted with contagion.")
    if result.what_if is not None:
        rows = at(result.what_if, date).filter(scenario=name)
        sentences += filter(None, [comparison(rows, layers_of(scenarios)[0], result.options.get("unit"))])
    sentences += [_spread(result, date, row), *ratios.findings(result, date, name)]
    sentences += fire_sales.findings(result, date, name)
    layers = ", summed over the layers" if len(layers_of(scenarios)) > 1 else ""
    sentences.append(
        f"As a weighted mean stress (the share of its buffer that each loses){layers}, the direct effect is "
        f"{number(row['direct'])}, and the systemic risk that the network adds is {number(row['systemic_risk'])}."
    )
    channels = at(result.channels, date).filter(scenario=name)
    if channels.height > 1 and (channels["risk"] >= 0).all() and row["systemic_risk"] > 0:
        channel, risk = channels.sort("risk").select("channel", "risk").row(-1)
        share = percent(risk / row["systemic_risk"])
        sentences.append(f"The main channel is {channel}{tied(channels['risk'], risk)}, with {share} of that.")
    if row["defaults"] and row["persistent_from"] is not None:
        sentences.append(f"The last default comes in round {row['persistent_from'] - 1}; the persistent phase follows.")
    return sentences + chains.findings(result, date, name)


def _spread(result: StressResult, date: When, row: Row) -> str:
    agents = with_split(at(result.agents, date).filter(scenario=row["scenario"]))
    on_loans = _on_loans(result, agents) if has_amounts(result) else ""
    subject = "The network" if on_loans else "Contagion"
    subject += ", with the run," if run_in_words(result.options) else ""
    if agents.select(STARTS_IN_DEFAULT.all()).item():
        return f"That leaves nobody standing, so {subject.lower()} has no buffer left to take."
    fallen = head_count(result, date, row["scenario"], pl.col("defaulted") & ~STARTS_IN_DEFAULT)
    if not fallen and row["loss"] == 0 and row["systemic_risk"] == 0:
        return f"{subject} adds no loss to that."
    defaults = f"{subject} then brings down {fallen}." if fallen else f"{subject} brings down nobody."
    has_causes = "cause" in result.agents.columns
    if has_causes and (illiquid := head_count(result, date, row["scenario"], pl.col("cause") == "illiquid")):
        defaults += f" {'The' if illiquid == fallen else f'For {illiquid}, the'} cause is want of cash alone."
    return f"{defaults} {network_losses(result, date, row, is_contagion=not on_loans)}{on_loans}"


def _on_loans(result: StressResult, agents: pl.DataFrame) -> str:
    """For the first layer that has such a loss. Nothing if all that spreads is contagion."""
    figures = ON_LOANS.sum().alias("loans"), pl.col("contagion_loss", "gross_loss", "loss").sum()
    sums = agents.lazy().group_by("layer").agg(*figures).collect()
    rows = {row["layer"]: row for row in sums.filter(pl.col("loans") != 0).rows(named=True)}
    if (row := next((rows[layer] for layer in layers_of(result.scenarios) if layer in rows), None)) is None:
        return ""
    past = ", counting what lies past the buffers" if row["gross_loss"] > row["loss"] + 1e-6 * abs(row["loss"]) else ""
    loans, contagion = (
        "none" if not amount else f"{'a gain of ' * (amount < 0)}{money(result, abs(amount))}"
        for amount in (row["loans"], row["contagion_loss"])
    )
    return (
        f" For {plural(row['layer'])}{past}, {loans} is on loans to those shocked, and so part of the scenario; "
        f"{contagion} is contagion."
    )


def hardest_hit(result: StressResult) -> pl.DataFrame:
    agents = worst_rows(result, result.agents)
    return largest(
        agents.with_columns(lost=all_lost(result)).filter((pl.col("lost") != 0) | (pl.col("loss") != 0)), "lost"
    )


def figures(result: StressResult) -> list[Figure]:
    several, layers = result.scenarios["scenario"].n_unique() > 1, layers_of(result.scenarios)
    which = " in the worst scenario" if several else ""
    parts = {"direct": "direct", "systemic_risk": _SPREAD}

    def ranking(dates: Dates) -> Chart:
        top = heads(largest(result.scenarios, "total"), dates, _BARS).with_columns(label="scenario")
        return charts.bars(charts.long_form(top, parts), f"Total risk ({RISK_UNIT})")

    def hurt(dates: Dates) -> Chart:
        top = labelled(largest(heads(hardest_hit(result), dates, _BARS), "stress"), "id").with_columns(
            added=pl.col("stress") - pl.col("initial"),
            direct=pl.col("initial") - pl.sum_horizontal(pl.col("^baseline_stress$"), 0.0),
        )
        before = {"baseline_stress": "baseline"} if "baseline_stress" in top.columns else {}
        long = charts.long_form(top, before | {"direct": "direct", "added": _SPREAD})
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
            long, charts.across("Round", axis=alt.Axis(tickMinStep=1)), f"Risk ({RISK_UNIT})", "Borne by"
        )

    def history(_: Dates) -> Chart:
        long = charts.long_form(largest(result.scenarios, "total", 1), parts, ("date",))
        return charts.over_time(long, f"Risk ({RISK_UNIT})")

    def channels(dates: Dates) -> Chart:
        rows = heads(largest(worst_rows(result, result.channels), "risk"), dates, _BARS)
        return charts.bars(
            rows.select("date", label="channel", part="layer", value="risk"), f"Systemic risk ({RISK_UNIT})", "Borne by"
        )

    shown = [] if result.chains is None else chains.figures(result, worst_rows(result, result.chains))
    shown += ratios.figures(result, partial(worst_rows, result), which)
    shown += fire_sales.figures(result, partial(worst_rows, result), which)
    if several or not (result.agents["loss"] != 0).any():
        shown.append(
            Figure(
                "ranking", "The scenarios", "Each bar is the shock's own effect, plus what the network adds.", ranking
            )
        )
    if hardest_hit(result).height:
        guide = "Those who lose most money, and how near it brings them to default."
        shown.append(Figure("agents", f"The hardest hit{which}", guide, hurt))
    if (result.agents["loss"] != 0).any():
        guide = "Stress that the network has added so far. A dashed line marks a wave of defaults."
        shown.append(Figure("rounds", f"Round by round{which}", guide, rounds))
    if result.channels["channel"].n_unique() > 1 and (result.channels["risk"] != 0).any():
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
        "direct_loss": "Direct loss",
        "loss": "Through the network",
        "pays": "Pays",
        "output_lost": "Share of output lost",
        "defaulted": "Default",
        "cause": "Cause",
    }
    waves = worst_rows(result, result.rounds).filter(pl.col("new_defaults") > 0)
    wave_columns = {
        "round": "Round",
        "new_defaults": "Defaults",
        "systemic_risk": "Risk so far",
        "spectral_radius": "Spectral radius after",
    }
    scenarios = {
        "scenario": "Scenario",
        "direct": "Direct",
        "direct_loss": "Direct loss",
        "direct_defaults": "Direct defaults",
        **scenario_columns(result.scenarios),
    }
    cases = headings("layer", case="What-if") | headings("defaults whole_loss", ratio_after="Ratio, %")
    cases |= headings("breaches shortfall better_off worse_off")
    what_if = (
        []
        if result.what_if is None
        else [worst_rows(result, result.what_if).with_columns(pl.col("^ratio_after$") * 100)]
    )
    return [
        *(Listing("With the what-if, and without it", rows, cases, in_terminal=True) for rows in what_if),
        *ratios.listings(result, partial(worst_rows, result), in_terminal=True),
        *fire_sales.listings(result, partial(worst_rows, result)),
        Listing("Scenarios", largest(result.scenarios, "total"), scenarios, in_terminal=True),
        Listing("Largest losses", hardest_hit(result), agents, in_terminal=True),
        Listing("Waves of defaults", waves, wave_columns, in_terminal=True),
    ]
