import numpy as np
import polars as pl

from knockon.analyses.rank import RankResult
from knockon.analyses.rank.verification import ABSOLUTE, RELATIVE, summarise
from knockon.models.channels import FIRE_SALES
from knockon.report.lazy import Chart, charts
from knockon.report.losses import TELL_APART, network_losses, saturated, saturation
from knockon.report.network import network_figures
from knockon.report.parts import Dates, Figure, Listing, When, at, dates_of, heads, labelled, largest, layers_of
from knockon.report.phrases import RISK_UNIT, agents_of, kind_of_shock, money, number, plural, shock_to, tied
from knockon.report.views.rank import banks_hurt
from knockon.results.result import picture_of
from knockon.support.wording import counted, listed
from knockon.system.schema import BANK

_BARS = 15
_LINES = 6
_DISTRIBUTION_FROM = 60


def title(result: RankResult) -> str:
    whose = f"Which {result.options['by']}'s" if result.options["by"] else "Whose"
    return f"{whose} {kind_of_shock(result)} hurts most"


def findings(result: RankResult, date: When) -> list[str]:
    return _ranking(result, date) + ([] if result.verification is None else _verified(result.verification))


def _verified(table: pl.DataFrame) -> list[str]:
    found, dates = summarise(table), table["date"].n_unique()
    if found["scenarios"] == 0:
        return []
    rerun = f"The plain rule was run on {counted(found['scenarios'], 'scenario')}" + (
        f" over {dates:,} dates" if dates > 1 else ""
    )
    if found["settled"] == 0:
        return [f"{rerun}, and did not settle, so nothing is confirmed."]
    which = "." if found["settled"] == found["scenarios"] else f", and settled in {found['settled']:,}."
    return [
        f"{rerun}{which} The largest difference is {found['largest_difference']:.1g} in risk, where {ABSOLUTE:g} is "
        f"allowed, and {found['largest_relative_difference']:.1g} in relative terms, where {RELATIVE:g} is."
    ]


def _ranking(result: RankResult, date: When) -> list[str]:
    scenarios, by = at(result.scenarios, date), result.options["by"]
    top = labelled(scenarios.head(3), "scenario").rows(named=True)
    if not top or top[0]["systemic_risk"] == 0:
        if scenarios["loss"].sum() > 0:
            return [f"No {kind_of_shock(result)} has any systemic risk, since those who lose by it have no weight."]
        return [f"No {kind_of_shock(result)} spreads any stress under this model."]
    worst, noun = top[0], agents_of(layers_of(scenarios))
    who = f"the {by} {worst['label']}" if by else worst["label"]
    more = "more " if worst.get("direct_defaults", 1) else ""
    further = f", and brings down {counted(worst['defaults'], more + noun)}" if worst["defaults"] else ""
    sentences = [
        f"{shock_to(result, who)} hurts most{tied(scenarios['systemic_risk'], worst['systemic_risk'])}, with a "
        f"systemic risk of {number(worst['systemic_risk'])}{further}. "
        + network_losses(result, date, worst, noun == BANK)
        + _by_fire_sales(result, date),
        *saturation(result, date, scenarios, TELL_APART),
    ]
    if others := [f"{row['label']} ({number(row['systemic_risk'])})" for row in top[1:]]:
        cascades = int((scenarios["defaults"] > 0).sum())
        sentences.append(
            f"Next {'come' if len(others) > 1 else 'comes'} {listed(others)}. "
            f"Of {counted(scenarios.height, 'scenario')}, "
            f"{counted(cascades, 'causes', 'cause') if cascades else 'none causes'} further defaults."
        )
    return sentences + banks_hurt.findings(result, date)


def _by_fire_sales(result: RankResult, date: When) -> str:
    if not result.options.get("fire_sales") or result.channels is None:
        return ""
    if (loss := float(at(result.channels, date).filter(channel=FIRE_SALES.name)["loss"].sum())) == 0:
        return " None of that comes from fire sales."
    return f" Falling prices in fire sales make up {money(result, loss)} of the loss."


def figures(result: RankResult) -> list[Figure]:
    scenarios, layers = result.scenarios, layers_of(result.scenarios)

    # A sector's riskiness is the risk to banks.
    followed, unit = (
        (f"risk_{layers[0]}", f"Risk to {plural(layers[0])}")
        if result.options["by"]
        else ("systemic_risk", "Systemic risk")
    )

    def ranking(dates: Dates) -> Chart:
        top = labelled(heads(scenarios, dates, _BARS), "scenario")
        long = charts.long_form(top, {f"risk_{layer}": layer for layer in layers})
        return charts.bars(long, f"Systemic risk ({RISK_UNIT})", "Borne by")

    def first_round(dates: Dates) -> Chart:
        top = labelled(heads(largest(scenarios, "first_round", _BARS), dates, _BARS), "scenario")
        return charts.bars(top.select("date", "label", value="first_round"), f"Risk after one round ({RISK_UNIT})")

    def history(dates: Dates) -> Chart:
        leaders = labelled(at(scenarios, dates[-1]).head(12 if result.options["by"] else _LINES), "scenario").select(
            "scenario", part="label"
        )
        long = leaders.join(scenarios.select("scenario", "date", value=followed), on="scenario", maintain_order="left")
        return charts.over_time(long.drop("scenario"), f"{unit} ({RISK_UNIT})")

    def distribution(dates: Dates) -> Chart:
        bins = pl.concat(
            _bins(at(scenarios, date)["systemic_risk"]).with_columns(date=pl.lit(date, pl.Date)) for date in dates
        )
        return charts.histogram(bins, f"Systemic risk ({RISK_UNIT})", "Scenarios")

    shown = [
        Figure(
            "ranking",
            f"Systemic risk of each {kind_of_shock(result)}",
            f"A longer bar is more stress passed on to others, beyond the {kind_of_shock(result)} itself.",
            ranking,
        )
    ]
    if not result.summary["stable"].all() or any(saturated(at(scenarios, date)) for date in dates_of(result)):
        guide = f"Where the limits nearly tie, what each {kind_of_shock(result)} does at once still tells them apart."
        shown.append(Figure("first_round", "The first round alone", guide, first_round))
    if len(dates_of(result)) > 1:
        shown.append(
            Figure(
                "history",
                "The riskiest over time",
                "Each line follows one of those that rank highest at the last date.",
                history,
            )
        )
    if at(scenarios, dates_of(result)[-1]).height >= _DISTRIBUTION_FROM and scenarios["systemic_risk"][0] > 0:
        guide = "Both axes are logarithmic. Scenarios that spread no stress are left out."
        shown.append(Figure("distribution", "All scenarios", guide, distribution))
    return shown + banks_hurt.figures(result) + _receiver_figures(result) + network_figures(picture_of(result))


def _bins(risks: pl.Series) -> pl.DataFrame:
    logs = np.log10(risks.filter(risks > 0).to_numpy())
    counts, edges = np.histogram(logs, 40)
    return pl.DataFrame({"low": 10 ** edges[:-1], "high": 10 ** edges[1:], "count": counts}).filter(pl.col("count") > 0)


def _receiver_figures(result: RankResult) -> list[Figure]:
    if result.receivers is None or result.receivers["receiver"].count() == 0:
        return []
    receivers, column = result.receivers, result.options["receivers"]
    layer = receivers.head(10_000).drop_nulls("receiver")["layer"].first() or receivers["layer"][0]

    def split(dates: Dates, value: str) -> pl.DataFrame:
        top = labelled(heads(result.scenarios, dates, _BARS), "scenario").select("date", "scenario", "label")
        rows = top.join(
            receivers.filter(layer=layer), on=["date", "scenario"], nulls_equal=True, maintain_order="left_right"
        )
        rows = rows.with_columns(part=pl.col("receiver").fill_null("(blank)"))
        main = rows.group_by("part").agg(pl.col("risk").sum()).top_k(7, by=["risk", "part"])["part"]
        rows = rows.with_columns(
            part=pl.when(pl.col("part").is_in(main.implode())).then("part").otherwise(pl.lit("(others)"))
        )
        return rows.group_by("date", "label", "part", maintain_order=True).agg(value=pl.col(value).sum())

    def over_time(_: Dates) -> Chart:
        rows = receivers.filter(
            layer=layer, scenario=at(result.scenarios, result.scenarios["date"][-1])["scenario"][0]
        ).drop_nulls("receiver")
        main = rows.top_k(200, by="risk")["receiver"].unique(maintain_order=True).head(8)
        long = rows.filter(pl.col("receiver").is_in(main.implode())).select("date", part="receiver", value="risk")
        return charts.over_time(long, f"Risk to {plural(str(layer))} ({RISK_UNIT})", column)

    title = f"Which {plural(str(layer))} bear it, by {column}"
    history = Figure(
        "receiver_history", f"{title}, over time", "For the scenario that ranks first at the last date.", over_time
    )
    shown = [
        Figure(
            "receivers",
            title,
            f"Each bar is the risk to {plural(str(layer))}, split by who bears it.",
            lambda dates: charts.bars(split(dates, "risk"), f"Risk to {plural(str(layer))} ({RISK_UNIT})", column),
        ),
        Figure(
            "receiver_shares",
            f"{title}, in shares",
            "The same bars, each stretched to 100%.",
            lambda dates: charts.bars(
                split(dates, "share"), f"Share of the risk to {plural(str(layer))}", column, format="%"
            ),
        ),
    ]
    return [*shown, history] if len(dates_of(result)) > 1 else shown


def scenario_columns(scenarios: pl.DataFrame) -> dict[str, str]:
    layers = layers_of(scenarios)
    return {
        "systemic_risk": "Systemic risk",
        **({f"risk_{layer}": f"To {plural(layer)}" for layer in layers} if len(layers) > 1 else {}),
        "first_round": "First round",
        "loss": "Loss through the network",
        "defaults": "Further defaults",
        "contagion_index": "Other banks' buffers lost, %",
        **({"status": "Status"} if (scenarios["status"] != "converged").any() else {}),
    }


def listings(result: RankResult) -> list[Listing]:
    by = result.options["by"]
    columns = {"scenario": by.capitalize() if by else "Id", "name": "Name", **scenario_columns(result.scenarios)}
    by_year = f"Rank by year, in risk to {plural(layers_of(result.scenarios)[0])}"
    yearly = [] if result.yearly is None else [yearly_listing(by_year, result.yearly, "scenario")]
    banks = None if by or result.banks is None else pl.col("scenario").is_in(result.banks["id"].unique().implode())
    return [
        Listing("Ranking", result.scenarios, columns, in_terminal=True, banks=banks),
        *banks_hurt.listings(result),
        *yearly,
    ]


def yearly_listing(title: str, ranks: pl.DataFrame, key: str) -> Listing:
    wide = ranks.pivot("year", index=key, values="rank")
    wide = wide.sort(wide.columns[-1], key, nulls_last=True).head(60)
    return Listing(title, wide, {key: "", **{year: year for year in wide.columns[1:]}}, by_date=False)
