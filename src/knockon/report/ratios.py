"""Capital ratios in a stress test: how far they fall, by which channel, and who breaches the minimum."""

import polars as pl

from knockon.analyses.rates import RatesResult
from knockon.analyses.stress import StressResult
from knockon.models.catalogue import FUNDING
from knockon.report.assumptions import DENOMINATORS
from knockon.report.lazy import Chart, alt, charts
from knockon.report.losses import ASSUMED, with_split
from knockon.report.parts import Chosen, Figure, Listing, When, at, first, headings, heads, labelled, largest
from knockon.report.phrases import agents_of, as_ratio, money, plural, tied
from knockon.results.measures.ratios import DIRECT, GROWTH
from knockon.results.result import Result
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed
from knockon.system.schema import BANK

Tested = StressResult | RatesResult

_MOST_BANKS, _MOST_NAMED = 60, 5
STAGES = {"before": "before the shock", "shock": "through the shock", "contagion": "only through contagion"}
_LEVELS = ("ratio_before", "ratio_scenario", "ratio_after", "minimum_ratio")
_STEPS = {DIRECT: "the shock", GROWTH: "change in risk-weighted assets"}
_SHOCK, _CONTAGION = "the scenario", "contagion"


def of_those_hurt(result: Result, name: str) -> pl.DataFrame | None:
    """The table `ratios`, `waterfall` or `agents`, without banks that are assumed to default unless all are.

    Weak banks are among the agents.
    """
    if (table := result.tables.get(name)) is None:
        return None
    if name == "agents":
        rated = table.filter(pl.col("ratio_after").is_not_null(), pl.col("minimum_ratio").is_not_null())
        rated = rated.filter(~ASSUMED | ASSUMED.all().over("date", "scenario", "layer"))
        weak = result.tables.get("weak_banks", rated.clear()).drop_nulls(["ratio_after", "minimum_ratio"])
        return with_split(pl.concat([rated, weak], how="diagonal"))
    if (others := result.tables.get(f"other_{name}")) is not None:
        rest = table.join(others, on=["date", "scenario", "layer"], how="anti", nulls_equal=True)
        table = pl.concat([others, rest]).sort("date", maintain_order=True)
    return with_split(table)


def _of_layer(result: Tested, name: str) -> pl.DataFrame:
    """The rows of the first layer that has a minimum: the banks, if there are any."""
    if result.ratios is None or (table := of_those_hurt(result, name)) is None or result.ratios.is_empty():
        return pl.DataFrame(schema={"date": pl.Date, "scenario": pl.String})
    return table.filter(layer=result.ratios["layer"][0])


def _points(share: float) -> str:
    return f"{100 * abs(share):,.2f}" if abs(share) >= 1e-4 else f"{100 * abs(share):.1g}"


def ratio_in_words(row: Row) -> str:
    return f"{row['capital_from']} over {DENOMINATORS[row['denominator_from']]}"


def findings(result: Tested, date: When, scenario: str) -> list[str]:
    if (row := first(_of_layer(result, "ratios").filter(scenario=scenario), date)) is None:
        return []
    agents, steps = (at(_of_layer(result, name), date).filter(scenario=scenario) for name in ("agents", "waterfall"))
    whole = at(result.tables["ratios"], date).filter(scenario=scenario, layer=row["layer"])["agents"][0]
    row["other"] = "other " if row["agents"] < whole else ""
    capped = float(agents["loss"].sum())
    return [_fall(result, row, steps, capped), f"{minimum_in_words(result, agents)} {_breaches(result, row, agents)}"]


def _fall(result: Tested, row: Row, steps: pl.DataFrame, capped: float) -> str:
    before, direct, scenario = (row[f"ratio_{when}"] for when in ("before", "direct", "scenario"))
    whose = (
        f"the other {agents_of([row['layer']])}{'s' * (row['agents'] > 1)}" if row["other"] else plural(row["layer"])
    )
    sentence = f"The capital ratio of {whose} ({ratio_in_words(row)}) is {as_ratio(before)} before the shock"
    after_it = f"{as_ratio(scenario)} after it{'' if scenario == direct else ' and its losses on loans'}"
    fall = scenario - row["ratio_after"]
    if row.get("contagion_loss", fall) == 0:
        sentence += f" and {after_it}. Contagion does not change it."
    else:
        sentence += (
            f"{'' if scenario == before else f', {after_it},'} and {as_ratio(row['ratio_after'])} after contagion. "
            f"So contagion {'takes' if fall > 0 else 'gives'} {_points(fall)} percentage points."
        )
        spread = steps.filter(pl.col("channel") != DIRECT)
        if scenario == direct and (loss := float(spread["loss"].sum())) > capped + 1e-6 * abs(capped):
            sentence += f" That is {money(result, loss)}, since a ratio also counts losses past the buffer."
        if (withdrawn := float(spread.filter(side=FUNDING)["fall"].sum())) > 0 < fall:
            sentence += f" Withdrawn funding, which this model counts as a loss, takes {_points(withdrawn)}."
    if row["left_out"]:
        others = counted(row["left_out"], agents_of([row["layer"]]))
        sentence += f" These ratios cover {row['agents']:,}, and leave out {others} with no buffer or no ratio."
    return sentence


def minimum_in_words(result: Result, agents: pl.DataFrame) -> str:
    low, high = agents.select(low=pl.col("minimum_ratio").min(), high=pl.col("minimum_ratio").max()).row(0)
    if low < high:
        return f"Each has its own minimum, from {100 * low:.4g}% to {100 * high:.4g}%."
    if result.options["minimum_ratio"] is None:
        return f"The minimum is taken to be Basel's {100 * low:.4g}%; --minimum-ratio sets another."
    return f"The minimum is {100 * low:.4g}%."


def _breaches(result: Tested, row: Row, agents: pl.DataFrame) -> str:
    noun, counts = (
        row["other"] + agents_of([row["layer"]]),
        {words: row[f"breaches_{when}"] for when, words in STAGES.items()},
    )
    if not (total := sum(counts.values())):
        gaps = agents.with_columns(gap=-_headroom())
        nearest = labelled(largest(gaps, "gap", 3), "id").row(0, named=True)
        who = f"{nearest['label']} comes nearest{tied(gaps['gap'], nearest['gap'])}"
        return f"No {noun} breaches it in the end. {who}, at {as_ratio(nearest['ratio_after'])}."
    split = [f"{count:,} {words}" for words, count in counts.items() if count]
    how = f": {listed(split)}" if len(split) > 1 else f", {next(words for words, count in counts.items() if count)}"
    sentence = f"Of {counted(row['agents'] + row['weak_banks'], noun)}, {counted(total, 'breaches', 'breach')} it{how}."
    if row["shortfall"] > 0:
        sentence += f" In all, {money(result, row['shortfall'])} of capital is missing"
        is_more = row["shortfall"] > row["shortfall_scenario"] * (1 + 1e-9)
        alone = (
            money(result, row["shortfall_scenario"]) if row["shortfall_scenario"] > 1e-9 * row["shortfall"] else "none"
        )
        sentence += f", against {alone} without contagion." if is_more else "."
    late = labelled(largest(agents.filter(breach="contagion"), "shortfall", _MOST_NAMED), "id")
    if late.is_empty():
        return f"{sentence} None breaches it only through contagion."
    named = [
        f"{label} ({f'short by {money(result, short)}' if short else 'just at it'})"
        for label, short in late.select("label", "shortfall").rows()
    ]
    return f"{sentence} Only through contagion: {listed(named, row['breaches_contagion'])}."


def _headroom() -> pl.Expr:
    return pl.col("ratio_after") - pl.col("minimum_ratio")


def _nearest(result: Tested, chosen: Chosen) -> pl.DataFrame:
    """Those furthest below their minimum first."""
    agents = chosen(_of_layer(result, "agents"))
    return largest(agents.with_columns(gap=-_headroom()), "gap")


def figures(result: Tested, chosen: Chosen, which: str) -> list[Figure]:
    if (ratios := _of_layer(result, "ratios")).is_empty() or chosen(ratios).is_empty():
        return []
    row = ratios.row(-1, named=True)
    whose, unit = plural(row["layer"]), ratio_in_words(row).capitalize()
    one = agents_of([row["layer"]])
    some = (
        f" It shows the {_MOST_BANKS} that end nearest to it or furthest below." if row["agents"] > _MOST_BANKS else ""
    )
    apart = " Any that the scenario assumes to default are left out." if "other_ratios" in result.tables else ""
    return [
        Figure(
            "waterfall",
            f"The capital ratio of {whose}, step by step{which}",
            f"From the top: the ratio today, what the scenario takes, and what each channel of contagion takes.{apart}",
            lambda dates: _waterfall(heads(chosen(_of_layer(result, "waterfall")), dates, 30), unit),
        ),
        Figure(
            "ratios",
            f"Each {one} against its minimum{which}",
            f"Each ratio starts at the circle and ends at the dot. The black tick is the minimum.{some}{apart}",
            lambda dates: falls_chart(
                fall_rows(labelled(heads(_nearest(result, chosen), dates, _MOST_BANKS), "id")), unit
            ),
        ),
    ]


def _axis(unit: str, padding: int) -> alt.X:
    scale = alt.Scale(zero=False, nice=False, padding=padding)
    return alt.X("from:Q", title=unit, scale=scale, axis=alt.Axis(format="~%", tickCount=7))


def _rows() -> alt.Y:
    return alt.Y("label:N", sort=alt.EncodingSortField("place", op="min"), title=None, axis=alt.Axis(ticks=False))


def _falls(steps: pl.DataFrame) -> list[tuple[str, str, float]]:
    """All that the scenario takes comes first. A channel with a part in that comes again, for the rest."""
    scenario, contagion = [], []
    for channel, fall, own in steps.select("channel", "fall", "scenario_fall").rows():
        name = _STEPS.get(channel) or channel.replace(" default", " losses")  # which need no default
        if own or channel in _STEPS:
            scenario.append((name.capitalize(), _SHOCK, own))
        if channel not in _STEPS and (not own or abs(fall - own) > 1e-9 * abs(own)):
            contagion.append(((f"further {name}" if own else name).capitalize(), _CONTAGION, fall - own))
    return scenario + contagion


def _waterfall(steps: pl.DataFrame, unit: str) -> Chart:
    rows: list[tuple[object, ...]] = []
    for own in steps.partition_by("date", maintain_order=True):
        date, start, end = own["date"][0], own["ratio"][0] + own["fall"][0], own["ratio"][-1]
        rows.append((date, 0, "Before", None, start, start, as_ratio(start)))
        level = start
        for place, (label, part, fall) in enumerate(_falls(own), 1):
            text = f"{'−' if fall > 0 else '+'}{_points(fall)} points" if fall else "no change"
            rows.append((date, place, label, part, level, level - fall, text))
            level -= fall
        rows.append((date, 1000, "After", None, end, end, as_ratio(end)))
    kinds = {"date": pl.Date, "place": pl.Int64, "label": pl.String, "part": pl.String}
    frame = pl.DataFrame(rows, kinds | {"from": pl.Float64, "to": pl.Float64, "text": pl.String}, orient="row")
    base = charts.chart(frame.with_columns(right=pl.max_horizontal("from", "to"))).encode(y=_rows())
    bars = base.transform_filter("datum.part").mark_bar(size=18)
    levels = base.transform_filter("!datum.part").mark_tick(color="#222", thickness=3, size=22, opacity=1)
    return alt.layer(
        bars.encode(x=_axis(unit, 48), x2="to:Q", color=charts.colours("part", [_SHOCK, _CONTAGION])),
        levels.encode(x="from:Q"),
        base.mark_text(align="left", dx=6, fontSize=11, color="#222").encode(x="right:Q", text="text:N"),
    ).properties(height=alt.Step(28))


def fall_rows(banks: pl.DataFrame) -> pl.DataFrame:
    banks = banks.select(pl.selectors.matches("^date$"), "label", *_LEVELS).with_row_index("place")
    parts = {_SHOCK: _LEVELS[:2], _CONTAGION: _LEVELS[1:3]}
    return pl.concat(
        banks.with_columns(pl.col(start).alias("from"), to=end, part=pl.lit(part))
        for part, (start, end) in parts.items()
    )


def falls_chart(spans: pl.DataFrame, unit: str) -> Chart:
    titles = ("Before", "After the scenario", "After contagion", "Minimum")
    tips = [alt.Tooltip(f"{name}:Q", title=title, format=".2%") for name, title in zip(_LEVELS, titles, strict=True)]
    base = charts.chart(spans).encode(y=_rows(), tooltip=[*charts.tips(label="Name"), *tips])
    once = base.transform_filter(alt.datum.part == _SHOCK)
    return alt.layer(
        base.mark_bar(size=8).encode(x=_axis(unit, 12), x2="to:Q", color=charts.colours("part", [_SHOCK, _CONTAGION])),
        once.mark_tick(color="#222", thickness=2, size=14, opacity=1).encode(x="minimum_ratio:Q"),
        once.mark_point(color="#555", fill="white", size=22, strokeWidth=1, opacity=1).encode(x="ratio_before:Q"),
        once.mark_circle(color="#222", size=14, opacity=1).encode(x="ratio_after:Q"),
    ).properties(height=alt.Step(15))


def listings(result: Tested, chosen: Chosen, in_terminal: bool) -> list[Listing]:
    if (ratios := _of_layer(result, "ratios")).is_empty():
        return []
    in_percent = pl.selectors.starts_with("ratio_", "minimum_ratio") * 100
    levels = {
        "ratio_before": "Before, %",
        "ratio_scenario": "After the scenario, %",
        "ratio_after": "After contagion, %",
    }
    counts = {f"breaches_{when}": f"Breach {words}" for when, words in STAGES.items()}
    layer = ratios["layer"][0]
    whole = Listing(
        f"The capital ratio of {plural(layer)} in each scenario",
        largest(ratios.with_columns(in_percent, low=-pl.col("ratio_after")), "low"),
        headings("scenario") | levels | counts | headings("shortfall"),
        in_terminal=in_terminal,
    )
    each = Listing(
        f"{'Banks' if layer == BANK else 'Agents'} against their minimum, lowest first",
        _nearest(result, chosen).with_columns(in_percent, pl.col("breach").replace(STAGES)),
        headings("id name") | levels | headings("", minimum_ratio="Minimum, %") | headings("shortfall breach"),
        in_terminal=in_terminal,
    )
    return [whole, each] if ratios["scenario"].n_unique() > 1 else [each]
