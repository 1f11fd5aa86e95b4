"""What if a bank had more capital, or one claim were different?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats
from knockon.models.balances import named_agents
from knockon.models.network import Network
from knockon.models.who_and_size import Shock, read_sizes
from knockon.support.errors import OptionError
from knockon.support.kinds import Amounts, Pairs
from knockon.support.validation import read_number
from knockon.support.wording import Remarks, quoted
from knockon.system.selection import as_list, matches, require_matches, unmatched_whos
from knockon.system.snapshot import Snapshot, nearest_id
from knockon.system.table import Table


class Claim(NamedTuple):
    creditor: str
    debtor: str
    amount: float


class Amendments(NamedTuple):
    capital: list[Shock]
    claims: list[Claim]

    @staticmethod
    def parse(add_capital: Amounts | None, exposure: Pairs | None, agents: pl.DataFrame) -> "Amendments":
        capital = read_sizes(add_capital, "add_capital")
        require_matches(agents, [each.who for each in capital], "--add-capital")
        if isinstance(exposure, Mapping):
            exposure = [f"{':'.join(as_list(pair))}:{amount}" for pair, amount in exposure.items()]
        claims = [_claim(text, agents["id"]) for text in as_list(exposure)]
        if len({claim[:2] for claim in claims}) < len(claims):
            raise OptionError("--exposure gives one pair two amounts. Keep one.")
        return Amendments(capital, claims)

    def describe(self) -> dict[str, list[str]]:
        """For `run.json`."""
        return {
            "add_capital": [f"{who}:{amount}" for _, who, amount in self.capital],
            "exposure": [":".join(map(str, claim)) for claim in self.claims],
        }

    def with_claims(self, snapshot: Snapshot, remarks: Remarks) -> Snapshot:
        for claim in self.claims:
            ends = [(snapshot.agents["id"] == id).arg_true() for id in claim[:2]]
            if all(map(len, ends)):
                snapshot = _with_claim(snapshot, claim, ends[0][0], ends[1][0])
            else:
                remarks.warn(f"At {snapshot.date}, --exposure is not used: {claim[0]} or {claim[1]} is not there.")
        return snapshot


def add_capital(
    agents: Table, buffer: Floats, capital: Sequence[Shock], columns: Sequence[str]
) -> tuple[Table, Floats]:
    """The agents with it in these columns, and how much each gets. Total assets stay as they were."""
    added = sum((amount * matches(agents.frame, who).to_numpy() for _, who, amount in capital), np.zeros(len(buffer)))
    if (bad := (added < 0) & (buffer > 0) & (buffer + added <= 0)).any():
        raise OptionError(
            f"--add-capital: That takes all the buffer of {named_agents(agents.frame, bad)}. Use --loss or --default."
        )
    raised = (agents.frame[name] + added for name in columns if name in agents.frame.columns)
    return agents.with_frame(agents.frame.with_columns(raised)), added


def check_receivers(network: Network, capital: Sequence[Shock], added: Floats) -> None:
    """One whose buffer is spent may receive, even if that is too little to bring it back."""
    if (bare := (added[network.rows] != 0) & (network.buffer == 0) & ~network.failed).any():
        raise OptionError(
            f"--add-capital: There is no buffer to add to for {named_agents(network.agents, bare)}. "
            "Give them one in the data."
        )
    nobody = unmatched_whos(network.agents.filter(network.buffer > 0), [each.who for each in capital])
    if nobody and (weak := network.unbuffered) is not None:
        nobody = unmatched_whos(weak.table.frame.filter(~np.isnan(weak.buffer)), list(nobody))
    network.unmatched.update(nobody)


def _claim(text: str, ids: pl.Series) -> Claim:
    """An id may have a colon in it."""
    pair, _, written = text.rpartition(":")
    splits = [(pair[:at].strip(), pair[at + 1 :].strip()) for at, letter in enumerate(pair) if letter == ":"]
    if not splits or (amount := read_number(written)) is None or amount < 0 or "%" in written:
        raise OptionError(f"--exposure {quoted(text)} is not CREDITOR:DEBTOR:AMOUNT. Write it like B1:F7:250, or 0.")
    known = set(ids.filter(ids.is_in([id for split in splits for id in split])))
    if not (fitting := [split for split in splits if set(split) <= known]):
        unknown = next(id for id in splits[0] if id not in known)
        raise OptionError(f"--exposure: {quoted(unknown)} is not an agent's id.{nearest_id(unknown, ids)}")
    if len(fitting) > 1 or fitting[0][0] == fitting[0][1]:
        raise OptionError(f"--exposure {quoted(text)} does not name one creditor and another agent as its debtor.")
    return Claim(*fitting[0], amount)


def _with_claim(snapshot: Snapshot, claim: Claim, creditor: int, debtor: int) -> Snapshot:
    """The pair's rows keep their shares of it, and their terms. Collateral stays as it is."""
    table, positions = snapshot.tables["exposures"], dict(snapshot.positions)
    is_own = (positions["creditor"] == creditor) & (positions["debtor"] == debtor)
    if (whole := float(table.frame["amount"].filter(is_own).sum())) > 0:
        factor = np.where(is_own, claim.amount / whole, 1.0)
        scaled = (table.frame[name] * factor for name in ("amount", "short_term") if name in table.columns)
        table = table.with_frame(table.frame.with_columns(scaled))
    else:
        table = Table.stack([table, Table.of(pl.DataFrame([claim._asdict()]), "--exposure")])
        for side, row in (("creditor", creditor), ("debtor", debtor)):
            positions[side] = np.append(positions[side], np.int32(row))
    return replace(snapshot, tables={**snapshot.tables, "exposures": table}, positions=positions)
