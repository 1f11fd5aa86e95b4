import polars as pl

from knockon.analyses.capital import CapitalResult
from knockon.models.shocks import shocks_in_words
from knockon.report.lazy import Chart, charts
from knockon.report.parts import Dates, Figure, Listing, When, at, headings, heads, labelled
from knockon.report.phrases import RISK_UNIT, agents_of, in_unit, mean_count, money, number, percent
from knockon.support.untyped import Row
from knockon.support.wording import counted, listed


def title(result: CapitalResult) -> str:
    return "Where capital does most good"


def _given(result: CapitalResult) -> pl.DataFrame:
    return result.agents.filter(pl.col("injection") > 0).with_columns(
        growth=100 * pl.col("injection") / pl.col("buffer")
    )


def _counts_direct(result: CapitalResult) -> bool:
    return bool(result.frontier["measure"][0] == "direct_and_systemic_risk")


def _basis(result: CapitalResult) -> str:
    """What the weights stand for, by which the plain split is made."""
    return "size" if set(result.options["value"].values()) <= {"total_assets", "buffer"} else "weight"


def findings(result: CapitalResult, date: When) -> list[str]:
    row, options = at(result.outcome, date).row(0, named=True), result.options
    is_valued = options.get("equity_volatility") is not None
    in_full = ["That is if every agent passed on all its stress, whatever the equity volatility."] * is_valued
    if options["stabilise"] and row["capital"] == 0:
        return ["The system is stable already, and needs no capital for that.", *in_full]
    sentences = []
    if options["stabilise"]:
        sentences.append(
            f"Capital of {money(result, row['capital'])} brings the spectral radius from {row['radius_before']:.3f} to "
            f"{row['radius_after']:.3f}."
        )
        sentences += in_full
    if "risk_before" in row:
        sentences += _effect(result, row)
    if row["capital"] == 0:
        return sentences
    top = labelled(at(result.agents, date).head(3), "id").filter(pl.col("injection") > 0)
    shares = [
        f"{label} ({percent(amount / row['capital'])})" for label, amount in top.select("label", "injection").rows()
    ]
    receivers = counted(row["receivers"], agents_of(result.agents["layer"].unique().to_list()))
    lead = ", led by" if row["receivers"] > len(shares) else ":"
    return [
        *sentences,
        f"The capital goes to {receivers}{lead} {listed(shares)}. This is the best found; a better split may exist.",
    ]


def _effect(result: CapitalResult, row: Row) -> list[str]:
    options = result.options
    named = [*shocks_in_words(options), *filter(None, [options["scenarios"]])]
    # A result saved by the first release has systemic risk alone.
    before, after, by_size = (
        row.get(f"objective_{when}", row[f"risk_{when}"]) for when in ("before", "after", "by_size")
    )
    shock = f"the shock ({listed(named, most=3)})"
    if _counts_direct(result):
        amounts = "the asset shock's" if options["asset_shock"] and not options.get("loss") else "the given losses'"
        risk = f"the risk of {shock}, counting {amounts} direct effect as well as what spreads,"
    else:
        risk = f"the systemic risk of {shock}"
    if row["capital"] > 0:
        sentence = (
            f"Capital of {money(result, row['capital'])} takes {risk} from {number(before)} to {number(after)}. "
            f"Given in proportion to {_basis(result)}, it would leave {number(by_size)}."
        )
    elif options["target"] is not None:
        sentence = f"With no capital, {risk} is {number(before)}, which meets the target already."
    else:
        sentence = f"No split of the budget was found that lowers {risk} from {number(before)}."
    return [sentence, *_defaults(result, row)]


def _defaults(result: CapitalResult, row: Row) -> list[str]:
    if not row.get("defaults_before"):
        return []
    before, after, by_size = (mean_count(row[f"defaults_{when}"]) for when in ("before", "after", "by_size"))
    subject = f"{agents_of(result.options['layers']).capitalize()}s in default"
    if result.options["scenarios"]:
        subject += ", on average over the scenarios"
    if row["capital"] == 0:
        return [f"{subject}: {before}."]
    sentence = f"{subject}: {before} with no capital, {after} with this split, and {by_size} by {_basis(result)}."
    if row["defaults_after"] > row["defaults_by_size"] and not result.options["stabilise"]:
        sentence += " The search lowers weighted stress, not the number that fail"
        is_equal = set(result.options["value"].values()) == {"equal"}
        sentence += "." if is_equal else "; --value equal makes each count alike."
    return [sentence]


def figures(result: CapitalResult) -> list[Figure]:
    if _given(result).is_empty():
        return []
    radius = result.frontier["measure"][0] == "spectral_radius"

    def frontier(dates: Dates) -> Chart:
        rows = heads(result.frontier, dates, 20).rename({"budget": "x"})
        long = charts.long_form(
            rows, {"best": "best found", "by_size": f"in proportion to {_basis(result)}"}, ("date", "x")
        )
        risk = "Direct effect and systemic risk" if _counts_direct(result) else "Systemic risk"
        unit = "Spectral radius" if radius else f"{risk} ({RISK_UNIT})"
        lines = charts.lines(long, charts.across(in_unit(result, "Capital")), unit, points=True)
        return lines + charts.rule_at(1) if radius else lines

    def injections(dates: Dates) -> Chart:
        top = labelled(heads(_given(result), dates, 15), "id")
        return charts.bars(top.select("date", "label", value="injection"), in_unit(result, "Injection"), format=",~r")

    return [
        Figure(
            "frontier",
            "What each budget buys",
            "The distance between the lines is the gain from choosing who receives.",
            frontier,
        ),
        Figure("injections", "Who receives it", "The largest injections.", injections),
    ]


def listings(result: CapitalResult) -> list[Listing]:
    return [
        Listing(
            "Injections", _given(result), headings("id name buffer injection", growth="Of buffer, %"), in_terminal=True
        )
    ]
