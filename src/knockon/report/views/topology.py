import polars as pl

from knockon.analyses.topology import INTERBANK, TopologyResult
from knockon.report.lazy import Chart, alt, charts
from knockon.report.network import network_figures
from knockon.report.parts import (
    Dates,
    Figure,
    Listing,
    When,
    at,
    dates_of,
    group_listings,
    headings,
    heads,
    labelled,
    largest,
)
from knockon.report.phrases import percent, tied
from knockon.results.result import picture_of
from knockon.support.wording import counted

_MEASURES = headings("degree betweenness eigenvector clustering lender_dominance borrower_dominance")


def title(result: TopologyResult) -> str:
    return "The shape of the network"


def findings(result: TopologyResult, date: When) -> list[str]:
    sentences = []
    for row in at(result.network, date).iter_rows(named=True):
        agents = at(result.agents, date).filter(network=row["network"])
        top = labelled(largest(agents, "lender_dominance", 1), "id").row(0, named=True)
        lender = top["label"] + tied(agents["lender_dominance"], top["lender_dominance"])
        parts = (
            f" Its core has {counted(row['core'], 'bank')}, "
            f"beside {counted(row['peer'], 'peer')} and {row['isolated']:,} isolated."
        )
        sentences.append(
            f"The {row['network']} network has {counted(row['links'], 'link')}, "
            f"{percent(row['density'])} of those possible, "
            f"and its dominant lender is {lender}.{parts if row['network'] == INTERBANK else ''}"
        )
    return sentences or ["No bank lends to a bank or a firm at this date."]


def figures(result: TopologyResult) -> list[Figure]:
    def degrees(dates: Dates) -> Chart:
        rows = heads(result.degrees.filter(pl.col("degree") > 0), dates, 1000)
        long = rows.select("date", part=pl.col("layer") + "s, " + pl.col("network"), x="degree", value="share_at_least")
        log = alt.Scale(type="log")
        across = charts.across("Degree (counterparties)", scale=log, axis=alt.Axis(grid=False))
        return charts.lines(
            long,
            across,
            "Share with at least this degree",
            points=True,
            scale=log,
            axis=alt.Axis(format="~%", tickCount=4),
        )

    def density(_: Dates) -> Chart:
        long = result.network.select("date", part="network", value="density")
        return charts.over_time(long, "Density (share of possible links)", axis=charts.percent_axis())

    shown = [
        Figure(
            "degrees",
            "Degree distributions",
            "Both axes are logarithmic. A straight line is a power law: a few agents have most links.",
            degrees,
        )
    ]
    if len(dates_of(result)) > 1 and result.network["density"].n_unique() > 2:
        shown.append(
            Figure(
                "density",
                "Density over time",
                "Higher means that more of the possible pairs deal with each other.",
                density,
            )
        )
    picture = picture_of(result)
    return (
        network_figures(
            picture, f"The {picture and picture['of_what']} network, by component", arrows="from lender to borrower"
        )
        + shown
    )


def listings(result: TopologyResult) -> list[Listing]:
    whole = headings("network agents links density mean_degree clustering assortativity core peer isolated")
    shown = [Listing("Networks", result.network, whole, in_terminal=True)]
    for network in result.network["network"].unique(maintain_order=True):
        agents = largest(result.agents.filter(network=network), "degree")
        shown.append(
            Listing(
                f"Agents of the {network} network",
                agents,
                headings("id name component") | _MEASURES,
                in_terminal=network == INTERBANK,
            )
        )
    if result.projection is not None:
        shown.append(Listing("Banks that share borrowers", result.projection, headings("bank other_bank shared_firms")))
    return shown + group_listings(result.groups, _MEASURES)
