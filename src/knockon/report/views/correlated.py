import polars as pl

from knockon.analyses.correlated import CorrelatedResult
from knockon.report.lazy import Chart, charts
from knockon.report.network import network_figures
from knockon.report.parts import Dates, Figure, Listing, When, at, first, group_listings, headings, heads, largest
from knockon.report.phrases import money, number, percent, tied
from knockon.results.result import picture_of
from knockon.support.wording import counted


def title(result: CorrelatedResult) -> str:
    return "Whether shared borrowers make banks more dangerous"


def findings(result: CorrelatedResult, date: When) -> list[str]:
    scenarios = at(result.scenarios, date)
    row = first(largest(scenarios, "mean_rise"), date)
    if row is None:
        return ["The test cannot be run at this date."]
    rises = [
        f"{counted(row[f'{hit}_banks'], 'bank')} {words}"
        + (
            f", whose scores rise by {percent(row[f'{hit}_rise_percent'] / 100)}"
            if row[f"{hit}_rise_percent"] is not None
            else ""
        )
        for hit, words in (("direct", "directly"), ("indirect", "indirectly"))
    ]
    spent = (
        f" {counted(row['exhausted_banks'], 'bank has', 'banks have')} no buffer left."
        if row["exhausted_banks"]
        else ""
    )
    share = f" That is {percent(row['affected_percent'] / 100)} of the banks." if "affected_percent" in row else ""
    return [
        f"Under {row['scenario']}, the most harmful strategy{tied(scenarios['mean_rise'], row['mean_rise'])}, "
        f"the default of {counted(row['firms'], 'firm')} costs banks "
        f"{money(result, row['capital_lost'])} ({percent(row['capital_lost_percent'] / 100)} of their buffers), "
        f"and raises the mean score by {number(row['mean_rise'])}.",
        f"It hits {rises[0]}, and {rises[1]}.{share}{spent}",
    ]


def figures(result: CorrelatedResult) -> list[Figure]:
    def rises(dates: Dates) -> Chart:
        rows = heads(result.scenarios, dates, 6).with_columns(label=pl.col("scenario"))
        parts = {
            "capital_lost_percent": "buffers lost",
            "direct_rise_percent": "score rise, direct",
            "indirect_rise_percent": "score rise, indirect",
        }
        return charts.bars(charts.long_form(rows, parts), "Percent", side_by_side=True)

    guide = "Where scores rise by more than buffers fall, the network amplifies the loss."
    picture = picture_of(result)
    strategy = picture and picture["of_what"]
    levels = (
        "At the last date. Firms in default are below, their lenders in the middle, "
        "and on top the banks that only became more dangerous."
    )
    return [
        Figure("rises", "Capital lost against the rise in scores", guide, rises),
        *network_figures(picture, f"Who was hit under {strategy}", levels),
    ]


def listings(result: CorrelatedResult) -> list[Listing]:
    strategy = {"scenario": "Strategy"}
    hit = headings(
        "firms",
        direct_banks="Hit directly",
        indirect_banks="Hit indirectly",
        affected_percent="Affected, %",
        exhausted_banks="No buffer left",
    )
    lost = {
        "capital_lost_percent": "Buffers lost, %",
        "direct_rise": "Direct rise",
        "direct_rise_percent": "Direct rise, %",
        "indirect_rise": "Indirect rise",
        "indirect_rise_percent": "Indirect rise, %",
    }
    scores = headings("capital_lost score_before score_after rise")
    return [
        Listing("Banks hit", result.scenarios, strategy | hit, in_terminal=True),
        Listing("Capital lost and the rise in scores", result.scenarios, strategy | lost, in_terminal=True),
        Listing(
            "Banks whose scores rise most", largest(result.banks, "rise"), strategy | headings("id name hit") | scores
        ),
        *group_listings(result.groups, scores),
    ]
