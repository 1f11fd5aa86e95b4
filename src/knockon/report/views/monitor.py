import polars as pl

from knockon.analyses.monitor import MonitorResult
from knockon.report.lazy import Chart, charts
from knockon.report.network import network_figures
from knockon.report.parts import (
    Dates,
    Figure,
    Listing,
    When,
    at,
    dates_of,
    first,
    group_listings,
    headings,
    heads,
    labelled,
    largest,
)
from knockon.report.phrases import number, percent, plural, tied
from knockon.results.result import picture_of
from knockon.support.wording import counted, listed

_MEASURES = headings("diffusion weighted_diffusion susceptibility weighted_susceptibility")


def title(result: MonitorResult) -> str:
    return "Who receives and spreads defaults"


def findings(result: MonitorResult, date: When) -> list[str]:
    whole, agents = at(result.network, date).row(0, named=True), at(result.agents, date)
    if whole["edges"] == 0:
        return ["No exposure reaches a buffer, so all measures are 0. Try --buffer-scale 0.25 or --continuous."]
    if whole["remotely_vulnerable"] == 0:  # then every measure is 0 or 1, and to name a top agent would mislead
        spreading, exposed = (int((agents[measure] > 0).sum()) for measure in ("diffusion", "susceptibility"))
        return [
            f"{counted(spreading, 'agent')} could sink some creditor, and {exposed:,} could be sunk, but no default "
            "goes further than one step. Try --buffer-scale or --continuous to look below that threshold."
        ]
    spreader, receiver = (
        labelled(largest(agents, measure, 1), "id").row(0, named=True) for measure in ("diffusion", "susceptibility")
    )
    sentences = [
        f"{spreader['label']} has most influence on the spread of defaults, "
        f"at {number(spreader['diffusion'])}{tied(agents['diffusion'], spreader['diffusion'])}. "
        f"{receiver['label']} is most susceptible to them, "
        f"at {number(receiver['susceptibility'])}{tied(agents['susceptibility'], receiver['susceptibility'])}.",
        f"{_fluidity(result, date)} "
        f"{counted(whole['remotely_vulnerable'], 'agent')} can be reached by way "
        f"of others, and {whole['remotely_contagious']:,} can reach beyond their own creditors.",
    ]
    if result.small_banks is not None and (row := first(result.small_banks, date)):
        sentences.append(
            f"Large banks average a diffusion of {number(row['large'])}, and as many top smaller banks "
            f"{number(row['top_small'])}; {percent(row['small_at_zero'])} of the smaller banks have none."
        )
    return sentences


def _fluidity(result: MonitorResult, date: When) -> str:
    whole = number(at(result.network, date)["fluidity"][0])
    if result.layers is None or (layers := at(result.layers, date)).height == 1:
        return f"Fluidity, the mean susceptibility of all agents, is {whole}."
    parts = [f"{number(fluidity)} for {plural(layer)}" for layer, fluidity in layers.select("layer", "fluidity").rows()]
    return f"Fluidity, the mean susceptibility, is {listed(parts)}; over all agents it is {whole}."


def figures(result: MonitorResult) -> list[Figure]:
    def ranking(dates: Dates, measure: str, parts: dict[str, str], unit: str) -> Chart:
        top = heads(largest(result.agents, measure), dates, 12).filter(pl.col(measure) > 0)
        return charts.bars(charts.long_form(labelled(top, "id"), parts), unit)

    def fluidity(_: Dates) -> Chart:
        table = result.network.with_columns(layer=pl.lit("all")) if result.layers is None else result.layers
        return charts.over_time(table.select("date", part="layer", value="fluidity"), "Fluidity (chains per link)")

    if result.network["edges"].sum() == 0:
        return []
    roles = {"diffusion_start": "as the start", "diffusion_intermediate": "as an intermediary"}
    shown = [
        Figure(
            "diffusion",
            "Influence on the spread of defaults",
            "How many chains of defaults, shorter ones counting more, vanish if the agent always pays.",
            lambda dates: ranking(dates, "diffusion", roles, "Diffusion influence (chains per outgoing link)"),
        ),
        Figure(
            "susceptibility",
            "Susceptibility to defaults",
            "Above 1, an agent can be sunk from beyond its own debtors.",
            lambda dates: ranking(
                dates, "susceptibility", {"susceptibility": ""}, "Susceptibility (chains per incoming link)"
            ),
        ),
    ]
    if result.network["remotely_vulnerable"].sum() == 0:  # then every measure is 0 or 1, and there is nothing to rank
        shown.clear()
    if len(dates_of(result)) > 1:
        shown.append(
            Figure(
                "fluidity",
                "Fluidity over time",
                "Each layer's mean susceptibility: how easily defaults travel.",
                fluidity,
            )
        )
        shown += _small_bank_figures(result.small_banks)
    return shown + network_figures(picture_of(result), "The vulnerability network")


def _small_bank_figures(table: pl.DataFrame | None) -> list[Figure]:
    if table is None or not table.select("large", "top_small").to_numpy().any():
        return []
    sizes = {"large": "large banks", "top_small": "as many top smaller banks"}
    shares = {"small_at_zero": "no influence", "small_above_large": "more than the large banks' mean"}
    plain, weighted = table.filter(measure="diffusion"), table.filter(measure="weighted_diffusion")
    return [
        Figure(
            "small_banks",
            "Large banks against the top smaller ones",
            "Where the orange line is higher, size is a poor guide to influence.",
            lambda _: charts.lines_over_time(plain, sizes, "Mean diffusion influence"),
        ),
        Figure(
            "small_banks_weighted",
            "The same, weighted by the importance of those reached",
            "Weights favour chains that end at important agents.",
            lambda _: charts.lines_over_time(weighted, sizes, "Mean weighted diffusion influence"),
        ),
        Figure(
            "small_bank_shares",
            "How skewed smaller banks' influence is",
            "Most may have none, while a few outdo the large banks.",
            lambda _: charts.over_time(
                charts.long_form(plain, shares, ("date",)), "Share of smaller banks", axis=charts.percent_axis()
            ),
        ),
    ]


def listings(result: MonitorResult) -> list[Listing]:
    columns = headings("id name") | _MEASURES | headings("remotely_vulnerable remotely_contagious")
    chains = result.network["remotely_vulnerable"].sum() > 0
    joint = (
        []
        if result.joint is None
        else [Listing("Groups as one agent", result.joint, headings("group agents") | _MEASURES, in_terminal=True)]
    )
    return [
        Listing(
            "Agents", largest(result.agents, "diffusion" if chains else "weighted_diffusion"), columns, in_terminal=True
        ),
        *joint,
        *group_listings(result.groups, _MEASURES),
    ]
