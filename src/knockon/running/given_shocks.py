"""The shocks of a run: from its options, from a file that one names, or from the data's own table."""

import os
from dataclasses import replace

from knockon.files.shock_tables import read_given
from knockon.models.optional_columns import tell_other_unit
from knockon.models.shocks import Shocks
from knockon.running.options import keys_of
from knockon.running.run import Run
from knockon.running.scenario_dates import where_it_reaches
from knockon.support.errors import DataError, OptionError
from knockon.support.kinds import FileOrFrame, Prices
from knockon.support.options import ShockKeys
from knockon.system.fitting import fitted, stated_losses
from knockon.system.frames import checked_frame
from knockon.system.horizon import has_years, with_horizon
from knockon.system.scenarios import by_year
from knockon.system.schema import SHOCKS
from knockon.system.table import Table


def shocks_of(
    run: Run, given: ShockKeys, first_is_past: bool = False, over_years: bool = False, with_own_table: bool = False
) -> Shocks:
    """With no option for them, the data's own scenarios. `first_is_past` if the first date needs no shock.

    Unless `over_years`, each year of a table is a scenario of its own. Unless `with_own_table`, other options
    replace the data's own scenarios.
    """
    if run.shocks is not None:
        return run.shocks
    shocks, scenarios = Shocks.parse(given), given.get("scenarios")
    if scenarios is None and shocks.flags and not with_own_table:
        if (own := run.contents.shocks.get("scenarios")) is not None:
            run.remarks.note(
                f"{own.name} is not used, since options give the shock. To add it, name it with --scenarios."
            )
    elif (found := shock_table(run, "scenarios", scenarios)) is not None:
        (table, source), over_years = found, over_years and has_years(found[0])
        table = table if over_years else by_year(table, run.remarks)
        if shocks.flags:
            run.remarks.note("The shocks given as options are added to every scenario of the table.")
        elif run.contents.dates:
            table = _where_it_reaches(run, table, first_is_past)
        table, horizon = with_horizon(table, run.remarks) if over_years else (table, None)
        shocks = replace(shocks, table=table, source=source, horizon=horizon)
    if not run.model.run:  # which is a shock in itself
        shocks.require_any()
    shocks.check(run.agents, run.contents)
    return shocks


def shock_table(run: Run, name: str, given: FileOrFrame | None) -> tuple[Table, str] | None:
    """The one that an option gives, or else the data's own; and what `run.json` calls it."""
    if isinstance(given, str | os.PathLike):
        run.also_read(file := read_given(given, name, run.contents, run.remarks))
        table, source = file.table, file.inputs[0]["name"] if len(file.inputs) == 1 else file.table.name
    elif given is not None:
        frame = checked_frame(given, name, SHOCKS[name], run.remarks)
        table, source = fitted(name, frame, run.contents, run.remarks), "a data frame"
    elif name in run.contents.history.misfits:
        raise DataError(run.contents.history.misfits[name])
    elif name in run.contents.shocks:
        table, source = run.contents.shocks[name], run.contents.shocks[name].name
    else:
        return None
    tell_other_unit(run.unit, stated_losses(table), run.remarks)
    return table, source


def _where_it_reaches(run: Run, table: Table, first_is_past: bool) -> Table:
    table, snapshots = where_it_reaches(table, run.snapshots[first_is_past:], run.remarks)
    if first_is_past and len(snapshots) < len(run.snapshots) - 1:
        raise OptionError(f"{table.name} does not reach every date. Take one that it does, with --date.")
    if not first_is_past:
        run.keep_dates(snapshots)
    return table


def shocks_if_any(run: Run, given: ShockKeys) -> Shocks | None:
    return None if all(given.get(option) is None for option in keys_of(ShockKeys)) else shocks_of(run, given)


def one_shock_if_any(run: Run, given: ShockKeys, command: str) -> Shocks | None:
    if (shocks := shocks_if_any(run, given)) is not None and len(shocks.names) > 1:
        raise OptionError(f"{command} starts from one scenario, and --scenarios has {len(shocks.names)}. Keep one.")
    return shocks


def price_shocks(run: Run, price_shock: Prices | None) -> Shocks | None:
    """For an analysis that makes its own scenarios."""
    if not price_shock:
        return None
    shocks = shocks_of(run, ShockKeys(price_shock=price_shock))
    if any(each.size < 0 for each in shocks.flags):
        raise OptionError("A ranking works on losses, and this --price-shock has gains. Leave those out.")
    run.remarks.note("Every scenario starts from the price shock, so each figure includes what that sets off.")
    return shocks
