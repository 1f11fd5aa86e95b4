"""What each exposure costs its creditor in a default, after collateral and recovery."""

import re
from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats
from knockon.models.model import Model
from knockon.models.optional_columns import amounts_in, own_column, shares_in
from knockon.support.errors import OptionError
from knockon.support.wording import Remarks, counted, did_you_mean, in_shell, listed, quoted
from knockon.system.schema import header_key, without_unit
from knockon.system.snapshot import Snapshot

_LIKELY = {
    "--lgd-from": re.compile(r"lgd|lossgivendefault"),
    "--recovery-from": re.compile(r"recovery(rate)?"),
    "--collateral-from": re.compile(r"collateral(value|amount)?"),
}


class AtStake(NamedTuple):
    """For each row of the exposures."""

    loss: Floats
    averted: Floats | None  # by collateral


def at_stake(snapshot: Snapshot, model: Model, remarks: Remarks) -> AtStake:
    exposures = snapshot.tables["exposures"]
    amount, lost = exposures.frame["amount"].to_numpy(), _lost_in_default(snapshot, model, remarks)
    if model.collateral_from is None:
        return AtStake(amount if np.all(lost == 1) else amount * lost, None)
    if (column := own_column(exposures, model.collateral_from)) is None:
        raise _missing("--collateral-from", model.collateral_from, snapshot, ["exposures"])
    covered = np.fmin(amount, np.nan_to_num(amounts_in(exposures, column, snapshot, remarks)))
    return AtStake((amount - covered) * lost, covered * lost)


def _lost_in_default(snapshot: Snapshot, model: Model, remarks: Remarks) -> Floats | float:
    option, name = ("--lgd-from", model.lgd_from) if model.lgd_from else ("--recovery-from", model.recovery_from)
    if name is None:
        return 1 - model.recovery
    exposures, agents = snapshot.tables["exposures"], snapshot.tables["agents"]
    if column := own_column(exposures, name):
        given = shares_in(exposures, column, remarks)
        if own_column(agents, name):
            remarks.note(f"{option}: both tables have {quoted(column)}, and that of {exposures.name} is used.")
    elif column := own_column(agents, name):
        given = shares_in(agents, column, remarks)[snapshot.positions["debtor"]]
    else:
        raise _missing(option, name, snapshot, ["exposures", "agents"])
    lost = given if model.lgd_from else 1 - given
    if not (blank := np.isnan(lost)).any():
        return lost
    remarks.note(
        f"{column} is blank for {counted(int(blank.sum()), 'exposure')}. The recovery there is {model.recovery:g}, "
        "which --recovery sets."
    )
    return np.where(blank, 1 - model.recovery, lost)


def _missing(option: str, name: str, snapshot: Snapshot, tables: list[str]) -> OptionError:
    columns = list(dict.fromkeys(column for table in tables for column in snapshot.tables[table].columns))
    hint = did_you_mean(name, columns) or f" Name one of {listed(columns, most=25)}."
    places = " or ".join(snapshot.tables[table].name for table in tables)
    return OptionError(f"{option}: there is no column {quoted(name)} in {places}.{hint}")


def point_to_columns(snapshot: Snapshot, model: Model, remarks: Remarks) -> None:
    """No such column is used unless it is named, so that stored data gives the results that it always gave."""
    is_named = dict.fromkeys(("--lgd-from", "--recovery-from"), model.lgd_from or model.recovery_from)
    for option, pattern in _LIKELY.items():
        for name in ("exposures", "agents") if option in is_named else ("exposures",):
            table = snapshot.tables[name]
            likely = [column for column in table.columns if pattern.fullmatch(header_key(without_unit(column)))]
            if likely and not is_named.get(option, model.collateral_from):
                remedy = f"add {option} {in_shell(likely[0])}"
                remarks.note(f"The column {likely[0]} of the {name} is not used. To use it, {remedy}.")
