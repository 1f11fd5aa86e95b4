"""Words about runs, for the reports of `runs` and `stress` and for the brief."""

from collections.abc import Callable

import polars as pl

from knockon.report.parts import labelled
from knockon.report.phrases import noun, percent, short, tied
from knockon.support.untyped import Json
from knockon.support.wording import counted, listed

HALF = 0.5  # the run at which Jiang, Matvos, Piskorski and Seru (2023) count failures
WANT = {"illiquid": "cash", "insolvent": "capital"}
_BOOKS = {
    "cash-flows": "one payment",
    "bullet": "a bond at par",
    "level": "a loan repaid in equal instalments",
}
_STANDS = pl.col("cause").ne_missing("before") & pl.col("buffer").is_not_null()


def book_in_words(book: str, with_remedy: bool = True) -> str:
    other = " If they are balances by maturity, use --book bullet or --book level." * (
        with_remedy and book == "cash-flows"
    )
    return f"Each amount in the trading book is priced as {_BOOKS[book]}.{other}"


def run_in_words(options: Json) -> str:
    """Empty if there is none."""
    run, flight, parts = options.get("run"), options.get("flight"), []
    if run:
        parts.append(f"{'its own share' if isinstance(run, str) else f'{100 * run:.4g}%'} of its runnable funding")
    if isinstance(flight, str):
        parts.append(f"{'more' if run else 'runnable funding'} as it loses buffer, at its own rate")
    elif flight:
        what = f"a further {flight:.4g}%" if run else f"{flight:.4g}% of its runnable funding"
        parts.append(f"{what} for each 1% of its buffer that it loses")
    return f"each must pay out {', and '.join(parts)}" if parts else ""


def with_channels(options: Json) -> str:
    """Such as "with fire sales and a run". Empty if there are none."""
    words = ["fire sales"] * bool(options.get("fire_sales")) + ["a run"] * bool(run_in_words(options))
    return f"with {listed(words)}" if words else ""


def one_of(banks: pl.DataFrame) -> str:
    """What to call one of them."""
    layers = banks["layer"].unique()
    return noun(layers[0] if len(layers) == 1 else "")


def standing(banks: pl.DataFrame) -> pl.DataFrame:
    return labelled(banks.filter(_STANDS), "id")


def hidden_losses(banks: pl.DataFrame, options: Json, money: Callable[[float], str]) -> str:
    one, own = one_of(banks), standing(banks)
    if not options["shift"]:
        cuts = own.filter(pl.col("runnable") > 0)["haircut"].drop_nulls().unique().sort()
        sizes = " to ".join(dict.fromkeys(map(percent, cuts[[0, -1]]))) if len(cuts) else None
        return "No rate move is given" + (f", and assets are sold at a haircut of {sizes}." if sizes else ".")
    move = "the rate move" if options.get("anonymise") else f"the rate move ({options['shift'][0]})"
    if (loss := float(banks["hidden_loss"].sum())) <= 0 and not (banks["hidden_loss"] > 0).any():
        return f"After {move}, no {one} has a hidden loss."
    size = f"losses come to {money(loss)}" if loss > 0 else f"losses are outweighed by gains, by {money(-loss)}"
    told = f"After {move}, hidden {size}."
    if past := own.filter(pl.col("hidden_loss") >= pl.col("buffer")).height:
        return f"{told} For {past:,} of {counted(own.height, one)}, they are as large as the whole buffer."
    return f"{told} No {one} has one as large as its whole buffer."


def most_fragile(banks: pl.DataFrame, named: int = 3) -> str:
    own = standing(banks)
    one = "other " * (own.height < banks.height) + one_of(banks)
    if (fragile := own.drop_nulls("cause")).is_empty():
        return f"Alone, no {one} breaks, even if all its runnable funding leaves."
    first = fragile.row(0, named=True)
    size = f"when {percent(first['breaking_run'])} of its runnable funding leaves"
    told = (
        f"Alone, the most fragile {one} is {short(first['label'])}"
        f"{tied(fragile['breaking_run'], first['breaking_run'])}: it fails for want of {WANT[first['cause']]} "
        f"{size if first['breaking_run'] else 'in any run at all'}."
    )
    rest = [f"{short(who)} at {percent(run)}" for who, run in fragile[1:named].select("label", "breaking_run").rows()]
    if rest:
        return f"{told} Next {'come' if rest[1:] else 'comes'} {listed(rest)}."
    return f"{told} No other breaks in any run." if own.height > fragile.height == 1 else told


def failures_at(run: float, banks: pl.DataFrame, curve: pl.DataFrame, money: Callable[[float], str]) -> str:
    row, own = curve.filter(run=run).row(0, named=True), standing(banks)
    one = "other " * (own.height < banks.height) + one_of(banks)

    def with_assets(column: str) -> str:
        return f", with assets of {money(row[column])}" if row[column] else ""

    count = row["defaults_alone"]
    fallen = (
        f"{count:,} of {counted(own.height, one)} {'fails' if count == 1 else 'fail'}" if count else f"no {one} fails"
    )
    told = f"If {'all' if run == 1 else f'{run:.0%} of'} runnable funding leaves everywhere, {fallen}"
    if (row["defaults"], row["assets"]) == (count, row["assets_alone"]):
        return f"{told}{with_assets('assets_alone')}."
    together = f"{row['defaults']:,} {'does' if row['defaults'] == 1 else 'do'}" if row["defaults"] else "none does"
    return (
        f"{told} alone{with_assets('assets_alone')}. Through the network and markets, {together}"
        f"{with_assets('assets')}."
    )
