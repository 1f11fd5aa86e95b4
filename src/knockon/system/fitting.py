"""Fitting a table of scenarios, or a stressed curve, to a system. Doing so again changes nothing."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from knockon.support.errors import DataError, OptionError, UnknownAgentError
from knockon.support.wording import Remarks, counted, listed, quoted
from knockon.system.contents import Contents, stated_amounts
from knockon.system.scaling import tell_mixed_labels
from knockon.system.scenario_rates import check_rates
from knockon.system.scenarios import at_horizon, check_figures, moment_of
from knockon.system.schema import RATES, SCENARIOS, TABLES
from knockon.system.selection import matches, require_matches, unmatched_whos
from knockon.system.snapshot import Snapshot, refuse_repeats
from knockon.system.table import Table
from knockon.system.text import ROUNDING
from knockon.system.units import Stated, refuse_mixed

_MOST_GROUPS = 500


def fitted(name: str, table: Table, contents: Contents, remarks: Remarks) -> Table:
    """Its cells have been checked."""
    agents = contents.tables["agents"]
    if name != "scenarios":
        return _fitted_curve(table, contents, remarks)
    table = at_horizon(table, contents.dates, agents.name, remarks)
    if not table.frame["who"].is_in(agents.frame["id"].implode()).all():
        everyone = contents.everyone
        table = _by_sector(_by_id(table, everyone, remarks), everyone, agents.frame, remarks)
        table = _after_steps(table, everyone, remarks)
        _refuse_unknown(table, agents)
        table = _without_sums_of_groups(table, agents.frame, remarks)
    check_rates(table, moment_of(table), contents.snapshots[-1].agents, remarks)
    check_figures(table, remarks)
    refuse_mixed([*stated_amounts(contents.tables), *stated_losses(table)])
    tell_mixed_labels([(agents, TABLES["agents"]), (table, SCENARIOS)], remarks)
    return table


def refitted(contents: Contents) -> Contents:
    """After a step. A table that no longer fits is set aside, since most analyses can do without it."""
    history, shocks, misfits = contents.history, {}, {}
    for name, table in contents.shocks.items():
        try:
            shocks[name] = fitted(name, table, contents, history.remarks)
        except DataError as error:
            history.remarks.warn(f"The table {name} is no longer used: {error}")
            misfits[name] = str(error)
    return replace(contents, shocks=shocks, history=replace(history, misfits={**history.misfits, **misfits}))


def stated_losses(table: Table) -> list[Stated]:
    return [each for each in table.units if each.column in SCENARIOS.money]


def _fitted_curve(table: Table, contents: Contents, remarks: Remarks) -> Table:
    """A curve may hold more dates than the system does, as the table `curve` may."""
    if "date" in table.columns and not table.frame["date"].is_in(contents.dates).any():
        if len(dates := table.frame["date"].unique().sort()) > 1:
            raise DataError(
                f"{table.name} has the dates {listed(dates.to_list(), most=4)}, and none is a date of "
                f"{contents.tables['agents'].name}. Keep one{table.or_set(f'keep = {{ date = {dates[-1]} }}')}"
            )
        remarks.note(f"{table.name} is the curve of {dates[0]}, and is used at every date.")
        table = table.with_frame(table.frame.drop("date"))
    refuse_repeats(table, [key for key in ("maturity", "date") if key in table.columns])
    return table


def _by_id(table: Table, everyone: pl.DataFrame, remarks: Remarks) -> Table:
    """A row may give an agent's name, in any case, if no other agent has it and it is nobody's id."""
    whos = table.frame["who"]
    key = whos.str.to_lowercase().set(whos.is_in(everyone["id"].implode()) | (whos == "all"), None)
    named = everyone.select("id", key=pl.col("name").str.to_lowercase()).filter(pl.col("key").is_in(key.implode()))
    if named.is_empty():
        return table
    named = named.group_by("key").agg(pl.col("id").unique().sort())
    ids = key.to_frame("key").join(named, on="key", how="left", maintain_order="left")["id"]
    for row in (ids.list.len() > 1).arg_true().head(1):
        both = listed(list(map(quoted, ids[row])))
        table.refuse(key == key[row], "who", f"is the name of several agents: {both}. Give the id.")
    remarks.note(f"{table.name}: {counted(ids.count(), 'row')} matched to agents by name.")
    return table.with_frame(table.frame.with_columns(who=ids.list.first().fill_null(whos)))


def _by_sector(table: Table, everyone: pl.DataFrame, agents: pl.DataFrame, remarks: Remarks) -> Table:
    """A row of default rates may give a sector's bare name. An amount may not, since each member would lose it all."""
    if "default_rate" not in table.columns or "sector" not in agents.columns:
        return table
    whos, amounts = (
        table.frame["who"],
        [pl.col(name).fill_null(0) != 0 for name in SCENARIOS.money if name in table.columns],
    )
    is_sector = whos.is_in(agents["sector"].unique().implode()) & (whos != "all")
    is_sector &= table.frame.select(
        pl.col("default_rate").is_not_null() & ~pl.any_horizontal(*amounts, False)
    ).to_series()
    if not is_sector.any() or not (is_sector := is_sector & ~whos.is_in(everyone["id"].implode())).any():
        return table
    remarks.note(f"{table.name}: {counted(int(is_sector.sum()), 'row')} matched to sectors by name.")
    return table.with_frame(table.frame.with_columns(who=("sector=" + whos).zip_with(is_sector, whos)))


def _after_steps(table: Table, everyone: pl.DataFrame, remarks: Remarks) -> Table:
    """Rows go with the agents that were left out, and a member's amounts go to its group."""
    former = everyone.filter(pl.col("id").ne_missing(pl.col("now"))).unique("id")
    whos = table.frame["who"]
    now = whos.replace(former["id"], former["now"])
    for name in (name for name in ("stress", *RATES) if name in table.columns):
        remedy = f"Give the group's own {name}."
        if name == "stress":
            remedy = "Give the group's own share of its buffer, or an amount in a column loss."
        table.refuse((now != whos) & (table.frame[name] != 0), "who", f"has been merged into a group. {remedy}")
    rows = table.frame.select("scenario", now=now, is_member=now != whos)
    has_both = rows.select(pl.col("is_member").n_unique().over("scenario", "now") > 1).to_series()
    for row in has_both.arg_true().head(1):
        remarks.warn(
            f"{table.place(row)}: {quoted(now[row])} has rows of its own and rows for its members, and all are added "
            "up. If its own are their sum, remove them.",
            doubts_amounts=True,
        )
    kept = table.with_frame(table.frame.with_columns(who=now)).without(
        now.is_null(), "of agents that are left out", remarks
    )
    if len(lost := rows["scenario"].filter(~rows["scenario"].is_in(kept.frame["scenario"].unique().implode()))):
        raise DataError(
            f"{table.name}: the scenario {quoted(lost[0])} reaches nobody, since keep or drop leaves out all of its "
            "agents. Keep some of them, or remove the scenario."
        )
    return kept


def _refuse_unknown(table: Table, agents: Table) -> None:
    whos = table.frame["who"]
    others = whos.filter(~whos.is_in(agents.frame["id"].implode())).unique().to_list()
    if unknown := unmatched_whos(agents.frame, others):
        row = whos.is_in(list(unknown)).arg_true()[0]
        try:
            require_matches(agents.frame, [whos[row]], f"{table.place(row)}: who")
        except OptionError as error:
            mend = "leading zeros" in str(error) and not table.is_frame
            remedy = " To overlook them, set mend_ids = true in knockon.toml." * mend
            labelled = [each.message for each in (*table.doubts, *agents.doubts) if each.column in ("who", "id")]
            raise UnknownAgentError(" ".join([f"{error}{remedy}", *labelled[:1]])) from error


def _without_sums_of_groups(table: Table, agents: pl.DataFrame, remarks: Remarks) -> Table:
    """An amount for `all`, or for a group, is lost by each of its agents. One that sums their own rows is a total."""
    frame, figures = table.frame, [name for name in SCENARIOS.money if name in table.columns]
    is_own = frame["who"].is_in(agents["id"].implode()) & (frame["who"] != "all")
    section = [key for key in SCENARIOS.row_keys if key != "who" and key in table.columns]
    totals = pl.repeat(False, frame.height, eager=True)
    with_amounts = frame.filter(~is_own, pl.any_horizontal(*(pl.col(name) != 0 for name in figures), False))
    is_member = pl.col("__member")
    for who in with_amounts["who"].unique().head(_MOST_GROUPS) if is_own.any() else ():
        members = is_own & frame["who"].is_in(agents["id"].filter(matches(agents, who)).implode())
        sums = {name: pl.col(name).filter(is_member).sum().over(section) for name in figures}
        fits = [
            ((sums[name] - pl.col(name)).abs() <= ROUNDING * pl.col(name).abs()).fill_null(True) for name in figures
        ]
        has_parts = pl.col("who").filter(is_member).n_unique().over(section) > 1
        is_total = pl.all_horizontal(*fits, has_parts, pl.col("who") == who, pl.any_horizontal(pl.col(figures) != 0))
        totals |= frame.with_columns(__member=members).select(is_total.fill_null(False)).to_series()
    for row in totals.arg_true().head(1):
        fate = "but each of them loses it too. Remove it if it is a total"
        if not table.is_frame:
            fate = "and is skipped as a total. If each of them is to lose that too, add it to their own rows"
        remarks.warn(
            f"{table.place(row)}: {quoted(frame['who'][row])} has the sum of its agents' own rows, {fate}.",
            doubts_amounts=table.is_frame,
        )
    return table if table.is_frame else table.without(totals, "of totals")


def reached(table: Table, snapshots: Sequence[Snapshot]) -> list[set[str]]:
    """At each date, the scenarios that have a row for somebody who is there."""
    found = []
    for snapshot in snapshots:
        rows = table.frame.filter(date=snapshot.date) if "date" in table.columns else table.frame
        is_there = rows["who"].is_in(snapshot.agents["id"].implode())
        others = rows["who"].filter(~is_there).unique().to_list()
        is_there |= rows["who"].is_in(list(set(others) - unmatched_whos(snapshot.agents, others)))
        found.append(set(rows["scenario"].filter(is_there).unique()))
    return found
