from functools import partial

import polars as pl

from knockon.analyses.runs import RunsResult
from knockon.models.building import NO_EXPOSURES
from knockon.report import runs
from knockon.report.lazy import Chart, alt, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, headings, heads, largest
from knockon.report.phrases import in_unit, money, percent, short, tied

_BARS, _POINTS, _NAMED = 15, 6000, 8
_BANDS = {0.25: "breaks by a run of 25%", 0.5: "by 50%", 1.0: "by 100%"}
_SURVIVES = "survives any run"


def title(result: RunsResult) -> str:
    return "Who breaks in a run"


def findings(result: RunsResult, date: When) -> list[str]:
    banks, curve, amount = at(result.banks, date), at(result.curve, date), partial(money, result)
    if runs.standing(banks).is_empty():
        return ["Nobody has a buffer left, so there is no run to withstand."]
    sentences = [runs.hidden_losses(banks, result.options, amount), runs.most_fragile(banks)]
    if result.options["book"]:
        sentences[0] += f" {runs.book_in_words(result.options['book'])}"
    sentences += _largest_fragile(result, banks)
    if curve["defaults"][-1] or curve["defaults_alone"][-1]:
        sentences += [runs.failures_at(run, banks, curve, amount) for run in (runs.HALF, 1.0)]
    if flight := runs.run_in_words(result.options):
        sentences.append(f"On top of each run, {flight}.")
    assumed = (
        "Nobody steps in, and no bank borrows against its assets. This is what a run would do, not how likely one is."
    )
    if result.options["fire_sales"]:
        assumed = f"Alone means with no network and no market, so that any sale is at the haircut. {assumed}"
    elif _has_no_links(result):
        assumed = f"There are no exposures and no fire sales here, so each stands or falls alone. {assumed}"
    return [*sentences, assumed]


def _has_no_links(result: RunsResult) -> bool:
    return NO_EXPOSURES in result.notes


def _largest_fragile(result: RunsResult, banks: pl.DataFrame) -> list[str]:
    """The first of a long list are often the smallest."""
    fragile = runs.standing(banks).drop_nulls("cause")
    early = fragile.filter(pl.col("breaking_run") <= runs.HALF)
    chosen, which = (early, f"a run of {runs.HALF:.0%}") if early.height else (fragile, "any run")
    if chosen.height < 2 or not chosen["total_assets"].count():
        return []
    top = largest(chosen.drop_nulls("total_assets"), "total_assets", 1).row(0, named=True)
    if top["id"] == fragile["id"][0]:
        return []
    return [
        f"The largest that {which} would break is {short(top['label'])}"
        f"{tied(chosen['total_assets'], top['total_assets'])}, with assets of {money(result, top['total_assets'])}. "
        f"It breaks at {percent(top['breaking_run'])}."
    ]


def figures(result: RunsResult) -> list[Figure]:
    standing = runs.standing(result.banks)
    fragile, many = standing.drop_nulls("cause"), f"{runs.one_of(result.banks)}s"
    placed = standing.filter(pl.col("total_assets") > 0, pl.col("runnable") > 0).drop_nulls("hidden_loss")

    def first_to_break(dates: Dates) -> Chart:
        part = "for want of " + pl.col("cause").replace_strict(runs.WANT, return_dtype=pl.String)
        top = heads(fragile, dates, _BARS).select("date", "label", part=part, value="breaking_run")
        return charts.bars(top, "Share of runnable funding that leaves", format="~%")

    def curve(dates: Dates, parts: dict[str, str], unit: str) -> Chart:
        parts = dict(list(parts.items())[:1]) if _has_no_links(result) else parts
        long = charts.long_form(heads(result.curve, dates, 101).rename({"run": "x"}), parts, ("date", "x"))
        across = charts.across("Share of runnable funding that leaves", axis=charts.percent_axis())
        return charts.lines(long, across, unit, axis=alt.Axis(format=",~r", tickMinStep=1))

    shown = []
    if placed.height:
        guide = f"Each dot is one of the {many}, and the largest that break are named. Up and to the right is worse."
        shown.append(Figure("hidden_losses", "Hidden losses against runnable funding", guide, partial(_dots, placed)))
    if fragile.height:
        shown.append(
            Figure("fragile", "The run that breaks each", f"The most fragile {many}, each alone.", first_to_break)
        )
    if result.curve.select(pl.max_horizontal("defaults", "defaults_alone").max() > 0).item():
        guide = "The same share leaves everywhere." + (
            "" if _has_no_links(result) else " The distance between the lines is what the network and markets do."
        )
        counts = {"defaults_alone": "alone", "defaults": "with contagion"}
        shown.append(
            Figure(
                "failures", "Failures against the size of the run", guide, partial(curve, parts=counts, unit="Failures")
            )
        )
        if result.curve["assets"].count():
            parts, unit = {"assets_alone": "alone", "assets": "with contagion"}, in_unit(result, "Total assets")
            guide = "A step is a large failure."
            shown.append(
                Figure("assets", "The assets of those that fail", guide, partial(curve, parts=parts, unit=unit))
            )
    return shown


def _dots(banks: pl.DataFrame, dates: Dates) -> Chart:
    band = pl.coalesce(
        *(
            pl.when(pl.col("cause").is_not_null(), pl.col("breaking_run") <= most).then(pl.lit(name))
            for most, name in _BANDS.items()
        ),
        pl.lit(_SURVIVES),
    )
    dots = heads(largest(banks, "total_assets"), dates, _POINTS).select(
        "date",
        "label",
        x=(pl.col("runnable") / pl.col("total_assets")).round(4),
        value=(pl.col("hidden_loss") / pl.col("total_assets")).round(4),
        part=band,
    )
    names = [*_BANDS.values(), _SURVIVES]
    colour = alt.Color(
        "part:N", scale=alt.Scale(domain=names, range=[charts.ALERT, "#E69F00", "#56B4E9", "#bbbbbb"]), title=None
    )
    across = charts.across("Runnable funding, as a share of total assets", axis=charts.percent_axis())
    up = charts.upward("Hidden loss, as a share of total assets", axis=charts.percent_axis())
    in_order = dots.sort(pl.col("part").cast(pl.Enum(names)), descending=True, maintain_order=True)
    drawn = charts.points(in_order, across, up).mark_circle(size=48 if dots.height < 300 else 14, opacity=0.75)
    named = charts.apart(heads(dots.filter(pl.col("part") != _SURVIVES), dates, _NAMED), dots)
    return drawn.encode(color=colour) + charts.names_beside(named)


def listings(result: RunsResult) -> list[Listing]:
    banks = result.banks.with_columns(
        pl.col("haircut", "breaking_run") * 100,
        pl.col("cause").replace({"before": "has no buffer", **runs.WANT}),
    )
    columns = headings("id name", breaking_run="Breaking run, %", cause="For want of", hidden_loss="Hidden loss")
    columns |= headings("", haircut="Haircut, %", buffer="Buffer", runnable="Runnable", total_assets="Total assets")
    curve = result.curve.filter((pl.col("run") * 100).round() % 10 == 0).with_columns(pl.col("run") * 100)
    by_size = {"run": "Run, %", "defaults_alone": "Fail alone", "defaults": "With contagion"}
    by_size |= {
        "assets_alone": "Their assets, alone",
        "assets": "With contagion",
        "loss_alone": "Loss alone",
        "loss": "Loss with contagion",
    }
    return [
        Listing("The most fragile first", banks, columns, in_terminal=True),
        Listing("Failures by the size of the run", curve, by_size),
    ]
