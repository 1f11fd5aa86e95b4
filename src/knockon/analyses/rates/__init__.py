"""What does a rate move do? (Silva, Guerra, Silva and Tabak 2016)"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl
from scipy import sparse

from knockon.analyses.rates.lenders import lenders_over_dates, lenders_table
from knockon.engine.core.kernel import TIE, Ints, Rows
from knockon.engine.core.outcomes import shock_vector
from knockon.engine.many.hub_gains import HubFollower
from knockon.engine.one.history import Path
from knockon.files.load import Data
from knockon.models import curves
from knockon.models.applied import Applied, with_gains_at_home
from knockon.models.building import NO_EXPOSURES
from knockon.models.choices import is_differential, kind_of, name_in_words
from knockon.models.network import Network
from knockon.models.rules import CLEARING
from knockon.results.measures.averages import group_columns, identities, over_dates
from knockon.results.measures.groups import Receivers
from knockon.results.measures.pictures import draw_later
from knockon.results.measures.summaries import MONEY, summary_table
from knockon.results.result import Result
from knockon.running.options import RECOVERY_OPTIONS, Options, keys_of
from knockon.running.rate_moves import RateMoves
from knockon.running.run import start
from knockon.running.steps import Need, Step
from knockon.scenarios.in_full import Followed, expect_stress
from knockon.scenarios.solving import follow_all
from knockon.support.errors import OptionError
from knockon.support.kinds import Book, Columns, File, Rate, Texts
from knockon.support.options import BufferKeys, parses_options
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers
from knockon.system.selection import as_list, comma_separated, find_column

DEFAULTS: Options = {"model": "liquidity"}
SWEEP = tuple(size for size in range(-90, 101, 10) if size)
LINEAR_WITHIN = 0.05
_MOST_ROWS_IN_FULL = 3_000_000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RatesResult(Result):
    command = "rates"
    scenarios: pl.DataFrame
    agents: pl.DataFrame
    rounds: pl.DataFrame | None = None
    channels: pl.DataFrame | None = None
    repricing: pl.DataFrame
    groups: pl.DataFrame
    asymmetry: pl.DataFrame | None = None
    sweep: pl.DataFrame | None = None
    lenders: pl.DataFrame | None = None
    groups_over_dates: pl.DataFrame | None = None
    lenders_over_dates: pl.DataFrame | None = None
    alpha: pl.DataFrame | None = None
    summary: pl.DataFrame
    ratios: pl.DataFrame | None = None
    waterfall: pl.DataFrame | None = None
    weak_banks: pl.DataFrame | None = None


class _Settings(NamedTuple):
    shifts: list[curves.Shift]
    pricing: curves.Pricing
    by: dict[str, list[str]]  # each split's columns
    sweep: bool

    @property
    def main(self) -> str:
        return main_shift([shift.name for shift in self.shifts], self.sweep)


def main_shift(names: list[str], sweep: bool) -> str:
    """The first shift that the user gave, or the paper's +10% in a bare sweep."""
    return "+10%" if sweep and names[0] == f"{SWEEP[0]:+}%" else names[0]


@parses_options
def rates(
    system: Data,
    *,
    shift: Texts | None = None,
    rate: Rate | None = None,
    stressed_curve: File | None = None,
    book: Book | None = None,
    sweep: bool = False,
    by: Columns | None = None,
    **options: Unpack[Options],
) -> RatesResult:
    """What does a rate move do?

    Reprices each trading book, then spreads the gains and losses together.

    Args:
        shift: `+10%` is relative and `+100bp` absolute. Shapes: `short:SIZE`, `level:SIZE`, `slope:SIZE`,
            `curvature:SIZE`, `steepener:S,L`, `flattener:S,L` and `basel:P,S,L`.
        rate: One rate for all maturities, such as `14.25%`, in place of the curve table.
        stressed_curve: Your own stressed curve, with the columns `maturity` and `rate`.
        book: What each amount in the trading book is: one payment (`cash-flows`, the default), a bond at par
            (`bullet`), or a loan repaid in equal instalments (`level`).
        sweep: Add the relative shifts from -90% to +100%.
        by: Split risk by this column, instead of by control, size, segment and sector. `size+control` crosses two.
    """
    moves = RateMoves.parse([*as_list(shift), *(f"{size:+}%" for size in SWEEP if sweep)], rate)
    with start(system, options, own=DEFAULTS) as run:
        if not (shifts := moves.with_curve(run, stressed_curve).shifts):
            raise OptionError(
                "No rate move is given. Use --shift=+10%, --shift=+100bp, --stressed-curve FILE or --sweep."
            )
        settings = _Settings(shifts, moves.pricing(run, book, "rates"), _splits(run.agents, by), sweep)
        largest = max(snapshot.agents.height for snapshot in run.snapshots)
        expect_stress(run, len(shifts) if largest * len(shifts) <= _MOST_ROWS_IN_FULL else 1)
        result = run.over_dates(partial(_rates_date, settings))
        if len(run.dates) > 1:
            result = replace(result, groups_over_dates=_groups_over_dates(result.groups))
            if result.lenders is not None:
                result = replace(result, lenders_over_dates=lenders_over_dates(result.lenders))
        own = {"shift": [one.name for one in shifts], **settings.pricing._asdict()}
        return run.finish(result, **own, sweep=sweep, by=list(settings.by))


def _splits(agents: pl.DataFrame, by: Columns | None) -> dict[str, list[str]]:
    named = [[name] if find_column(agents, name) else name.split("+") for name in comma_separated(by)]
    splits = [group_columns(agents, names) for names in named]
    splits = splits or [[name] for name in group_columns(agents, None, usual=("control", "size", "segment", "sector"))]
    return {"+".join(columns): columns for columns in splits}


def _rates_date(settings: _Settings, network: Network, workers: Workers) -> RatesResult:
    names = [shift.name for shift in settings.shifts]
    holders, gains, apart = curves.gains(network, settings.shifts, settings.pricing)
    losses = -gains / network.buffer[holders]
    direct = sparse.csr_array(
        (losses.ravel(), np.tile(holders, len(names)), len(holders) * np.arange(len(names) + 1)),
        (len(names), network.size),
    )
    shocks = direct if kind_of(network.model).rule is CLEARING else direct.minimum(1.0)
    nothing = sparse.csr_array(direct.shape)
    shocks, income = with_gains_at_home(shocks, nothing, network)
    if (shocks.data < 0).any() and not is_differential(network.model) and len(network.claims.amount):
        remedy = "Use --model liquidity or debtrank."
        if network.model.equity_volatility is not None:
            remedy = "Use --equity-volatility none."
        raise OptionError(f"Some banks gain, which {name_in_words(network.model)} cannot spread. {remedy}")
    if income.nnz:
        network.remarks.note("A bank's gain comes off its own losses. With an equity volatility, it is not passed on.")
    if len(network.claims.amount) == 0:
        network.remarks.warnings.remove(NO_EXPOSURES)  # this analysis needs none
        network.remarks.note("There are no exposures, so this is the direct effect alone.")
    in_full = network.size * len(names) <= _MOST_ROWS_IN_FULL
    if not in_full:
        network.remarks.note(
            "With so many agents and shifts, agents lists only those with a trading book, "
            "there are no rounds, and channels and waterfall have only the main shift."
        )
    paths = _follow(network, shocks, income, in_full, workers)
    followed = Followed.of(
        network, names, paths, Applied(nothing, direct, nothing, shocks, income, sparse.csr_array(-apart))
    )
    # Here `direct_defaults` counts those whom their books wipe out, and not those that had no buffer to begin with.
    on_books = {"direct_defaults": (losses >= 1 - TIE).sum(axis=1), "book_gain": gains.sum(axis=1)}
    scenarios = followed.scenarios().drop("direct_defaults")
    scenarios = scenarios.select(~MONEY, *(pl.Series(name, values) for name, values in on_books.items()), MONEY)
    repricing = identities(network.agents)[np.tile(holders, len(names))].select(
        pl.Series("scenario", np.repeat(names, len(holders)), pl.String),
        pl.all(),
        gain=gains.ravel(),
        share_of_buffer=-losses.ravel(),
    )
    groups = pl.concat(
        workers.map_here(partial(_split, network, names, paths, holders), [("layer", ["layer"]), *settings.by.items()])
    )
    listed, in_detail = (None, None) if in_full else (holders, settings.main)
    agents = followed.agents(listed)
    return RatesResult(
        scenarios=scenarios,
        agents=agents,
        ratios=followed.ratios(agents, listed),
        waterfall=followed.waterfall(listed, in_detail),
        weak_banks=followed.weak_banks,
        summary=summary_table(network),
        rounds=followed.rounds() if in_full else None,
        channels=followed.channels(in_detail),
        repricing=repricing,
        groups=groups,
        asymmetry=_asymmetry(groups, settings.shifts),
        sweep=_sweep_table(scenarios) if settings.sweep else None,
        lenders=lenders_table(network, settings.by),
        alpha=network.alpha,
        _picture=draw_later(network),
    )


def _follow(network: Network, shocks: Sparse, income: Sparse, listing: bool, workers: Workers) -> list[Path]:
    if listing or (follower := HubFollower.of(network.dynamics, network.aggregator)) is None:
        return follow_all(network, shocks, workers, listing, income=income)
    return list(workers.map(_follow_end, (follower, Rows.of(shocks)), range(shocks.shape[0]), "Shifts"))


def _follow_end(shared: tuple[HubFollower, Rows], scenario: int) -> Path:
    follower, shocks = shared
    return follower.follow(shock_vector(shocks, scenario, len(follower.dynamics.common)))


def _split(
    network: Network, names: list[str], paths: Sequence[Path], holders: Ints, split: tuple[str, list[str]]
) -> pl.DataFrame:
    """Each group's mean stress, by weight. Times `weight`, it is the group's part of its layer's risk."""
    column, receivers = split[0], Receivers.of(network, split[1])
    cell, count = receivers.aggregator.cell, receivers.cells.height
    members = sparse.csc_array(
        (network.weight, cell, np.arange(network.size + 1, dtype=np.int32)), (count, network.size)
    )
    weight, shocked = members.sum(axis=1), np.union1d(holders, np.flatnonzero(network.failed))
    with np.errstate(invalid="ignore"):
        direct = np.concatenate([members[:, shocked] @ path.initial[shocked] / weight for path in paths])
        contagion = np.concatenate([members @ path.added / weight for path in paths])
    cells = receivers.cells.select("layer", by=pl.lit(column), group="receiver", weight=weight)
    table = pl.DataFrame({"scenario": names}).join(cells, how="cross", maintain_order="left_right")
    return (
        table.with_columns(risk_taking=direct, contagion=contagion, total=direct + contagion)
        .drop_nulls("group")
        .fill_nan(None)
    )


def _asymmetry(groups: pl.DataFrame, shifts: list[curves.Shift]) -> pl.DataFrame | None:
    """Each rise beside the equal cut. `asymmetry` is above 0 where the rise moves stress more than the cut does."""
    pairs = [(up.name, down.name) for up in shifts for down in shifts if up.is_rise and down.terms == up.opposite]
    if not pairs:
        return None
    keys = ["layer", "by", "group"]
    table = pl.DataFrame(pairs, ["scenario", "opposite"], orient="row")
    table = table.join(groups.select("scenario", *keys, rise="total"), on="scenario", maintain_order="left_right")
    table = table.join(
        groups.select(*keys, opposite="scenario", cut="total"), on=["opposite", *keys], maintain_order="left"
    )
    return table.with_columns(asymmetry=pl.col("rise").abs() - pl.col("cut").abs())


def _sweep_table(scenarios: pl.DataFrame) -> pl.DataFrame:
    """`linear` scales the response to the smallest shift in the same direction."""
    sizes = pl.DataFrame({"scenario": [f"{size:+}%" for size in SWEEP], "shift": np.array(SWEEP) / 100})
    shift, total = pl.col("shift"), pl.col("total")
    table = sizes.join(scenarios, on="scenario", maintain_order="left")
    table = table.with_columns(linear=(shift * (total / shift).sort_by(shift.abs()).first()).over(shift > 0))
    close = ((total - pl.col("linear")).abs() <= LINEAR_WITHIN * pl.col("linear").abs()).fill_null(False)
    return table.select(
        "scenario",
        "shift",
        "direct",
        "systemic_risk",
        "total",
        pl.col("^risk_.*$"),
        "direct_defaults",
        "defaults",
        "linear",
        is_linear=close,
    )


def _groups_over_dates(groups: pl.DataFrame) -> pl.DataFrame:
    return over_dates(groups, ["scenario", "layer", "by", "group"], ["risk_taking", "contagion", "total"])


# Its model is its own, so only the options that mean the same under that carry over.
_CARRIED = {*keys_of(BufferKeys), *RECOVERY_OPTIONS, "layers", "value", "alpha"}
STUDY = [
    Step(
        effort=3,
        needs=(Need.BOOK, Need.CURVE),
        call=lambda survey: partial(rates, sweep=True, book=survey.book),
        carries=_CARRIED,
    )
]
