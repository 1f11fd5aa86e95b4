import polars as pl

from knockon.analyses.check import CheckResult
from knockon.report.lazy import Chart, charts
from knockon.report.network import network_figures
from knockon.report.parts import Dates, Figure, Listing, When, at, headings, largest
from knockon.results.result import picture_of
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed


def title(result: CheckResult) -> str:
    return "The data, and whether the system is stable"


def findings(result: CheckResult, date: When) -> list[str]:
    row = at(result.summary, date).row(0, named=True)
    layers = [
        f"{count:,} in the {layer} layer" for layer, count in at(result.layers, date).select("layer", "agents").rows()
    ]
    sentences = [
        f"There are {counted(row['agents'], 'agent')} ({listed(layers)}) and {counted(row['exposures'], 'exposure')}."
    ]
    if result.options.get("equity_volatility") is not None:
        sentences.append(
            f"If every agent passed on all its stress, the system would be {'' if row['stable'] else 'un'}stable, "
            f"with a spectral radius of {row['spectral_radius']:.3f}. With an equity volatility, a bank passes on less "
            "than that at first, and more as it nears default."
        )
    elif row["stable"]:
        near = " That is close to 1, so small shocks are strongly amplified." if row["spectral_radius"] > 0.9 else ""
        sentences.append(
            f"The system is stable under {result.options['model']}: its spectral radius is "
            f"{row['spectral_radius']:.3f}, so stress dies away.{near}"
        )
    if gone := at(result.left_out, date).height:
        sentences.append(f"{counted(gone, 'agent')} left out for want of a buffer; the table left_out lists them all.")
    return sentences


def figures(result: CheckResult) -> list[Figure]:
    def radius(_: Dates) -> Chart:
        long = result.summary.select("date", part=pl.lit("Spectral radius"), value="spectral_radius")
        return charts.over_time(long, "Spectral radius (growth of stress per round)") + charts.rule_at(1)

    shown = []
    if result.summary.height > 1:
        guide = "At or above the dashed line, a small shock grows into a collapse."
        if result.options.get("equity_volatility") is not None:
            guide = "This is the radius if every agent passed on all its stress. Stability then needs less than 1."
        shown.append(Figure("stability", "Stability over time", guide, radius))
    return shown + network_figures(picture_of(result))


def listings(result: CheckResult) -> list[Listing]:
    summary = {
        "date": "Date",
        "agents": "Agents",
        "exposures": "Exposures",
        "spectral_radius": "Spectral radius",
        "stable": "Stable",
    }
    layers = {
        "layer": "Layer",
        "agents": "Agents",
        "unconnected": "Unconnected",
        "buffer": "Buffers",
        "claims": "Claims",
        "debts": "Debts",
    }
    return [
        Listing("Summary", result.summary, summary, by_date=False, in_terminal=True),
        Listing("Layers", result.layers, layers, in_terminal=True),
        *alpha_listings(result.alpha),
        Listing("Agents left out", result.left_out, {"id": "Id", "name": "Name", "layer": "Layer"}),
        *_reconciliations(result.reconciliation),
    ]


def _reconciliations(account: pl.DataFrame | None) -> list[Listing]:
    if account is None:  # an older result
        return []
    shown = []
    for lines in account.partition_by("table", maintain_order=True):
        several_files = (lines["status"] == "in the file").sum() > 1
        worded = lines.with_columns(what=pl.Series([_in_words(line, several_files) for line in lines.rows(named=True)]))
        columns = {"what": "Rows", "rows": "Count", "amount": f"Sum of {lines['amount_of'][0]}"}
        title = f"Reconciliation of {lines['table'][0]}"
        shown.append(Listing(title, worded, columns, by_date=False, in_terminal=True, whole=True))
    return shown


def _in_words(line: Row, several_files: bool) -> str:
    if line["status"] == "in the file":
        return f"In {line['source']}"
    if line["status"] == "used":
        return "Used"
    place = ", ".join(filter(None, [line["source"] if several_files and line["where"] else None, line["where"]]))
    return f"{line['status'].capitalize()}: rows {line['reason']}" + (f" ({place})" if place else "")


def alpha_listings(alpha: pl.DataFrame | None) -> list[Listing]:
    columns = headings(
        "creditor debtor short_term debtor_illiquidity creditor_illiquidity dependency relationship", alpha="α"
    )
    return (
        []
        if alpha is None
        else [Listing("Funding lost in default (α), and its parts", largest(alpha, "alpha"), columns)]
    )
