"""The shocks that a user describes, as starting stress for each agent."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from knockon.engine.core.kernel import Floats, Mask, Rows
from knockon.engine.core.outcomes import Rule
from knockon.files.reading.load import load_table
from knockon.models.balances import named_agents
from knockon.models.choices import is_differential, kind_of
from knockon.models.network import Network
from knockon.support.errors import DataError, OptionError
from knockon.support.options import File, Sized, Who
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.contents import Input
from knockon.system.frames import checked_frame
from knockon.system.schema import SCENARIOS
from knockon.system.selection import as_list, matches, require_matches
from knockon.system.snapshot import find_rows
from knockon.system.table import Frame


class Shock(NamedTuple):
    option: str
    who: str
    size: float


class Applied(NamedTuple):
    """Shocks on one network, in buffers. Matrices are scenarios × agents."""

    shares: Sparse  # stays this share of a buffer of any size
    amounts: Floats  # stays this much money, in every scenario
    stress: Sparse  # both together, as the engine takes them

    @property
    def direct(self) -> Sparse:
        """Both together as a loss. Only an amount can take more than the buffer."""
        matrix = self.shares + repeated_row(self.amounts, self.shares.shape[0])
        np.minimum(matrix.data, 1 + np.maximum(self.amounts[matrix.indices], 0.0), out=matrix.data)
        return matrix


def shocks_in_words(options: Mapping[str, Sequence[str]]) -> list[str]:
    """A phrase for each shock among a result's options."""
    words = {"default": "{} defaults", "shock": "{}", "asset_shock": "assets of {}"}
    return [phrase.format(shock) for option, phrase in words.items() for shock in options.get(option, [])]


@dataclass(frozen=True)
class Shocks:
    """Flags make one scenario. With a table of scenarios, they are added to each of those."""

    flags: tuple[Shock, ...]
    table: pl.DataFrame | None
    inputs: tuple[Input, ...] = ()

    @staticmethod
    def parse(
        default: Who | None,
        shock: Sized | None,
        asset_shock: Sized | None,
        scenarios: File | Frame | None,
        remarks: Remarks,
    ) -> "Shocks":
        flags = [Shock("--default", who.strip(), 1.0) for who in as_list(default)]
        flags += _sized(shock, "--shock") + _sized(asset_shock, "--asset-shock")
        if scenarios is None:
            if not flags:
                raise OptionError(
                    "No shock is given. Use --default WHO, --shock WHO:0.3, --asset-shock or --scenarios."
                )
            return Shocks(tuple(flags), None)
        if isinstance(scenarios, str | os.PathLike):
            table, inputs = load_table(scenarios, "scenarios", SCENARIOS, remarks)
        else:
            table, inputs = checked_frame(scenarios, "scenarios", SCENARIOS, remarks), []
        if table.frame.is_empty():
            raise DataError(f"{table.name} has no scenarios. Give it rows of scenario, who and stress.")
        table.refuse(
            table.frame["stress"] > 1, "stress", "is above 1. Give a share of the buffer, such as 0.3 for 30%."
        )
        if flags:
            remarks.note("The shocks given as options are added to every scenario of the table.")
        return Shocks(tuple(flags), table.data, tuple(inputs))

    @property
    def names(self) -> list[str]:
        if self.table is not None:
            return self.table["scenario"].unique(maintain_order=True).to_list()
        return [listed(shocks_in_words(self._as_options("g")), most=4)]

    def describe(self) -> dict[str, object]:
        """For `run.json`."""
        source = self.inputs[0]["name"] if self.inputs else "a data frame"
        return {**self._as_options(""), "scenarios": None if self.table is None else source}

    def _as_options(self, form: str) -> dict[str, list[str]]:
        return {
            "default": [flag.who for flag in self.flags if flag.option == "--default"],
            "shock": [f"{flag.who}:{flag.size:{form}}" for flag in self.flags if flag.option == "--shock"],
            "asset_shock": [f"{flag.who}:{flag.size:{form}}" for flag in self.flags if flag.option == "--asset-shock"],
        }

    def _whos(self) -> list[tuple[str, list[str]]]:
        """Each option with the WHOs that it names."""
        named = [(flag.option, [flag.who]) for flag in self.flags]
        return named + ([] if self.table is None else [("--scenarios: who", self.table["who"].unique().to_list())])

    def check(self, agents: pl.DataFrame) -> None:
        for option, whos in self._whos():
            require_matches(agents, whos, option)

    def on(self, network: Network) -> Applied:
        row, amounts = np.zeros(network.size), np.zeros(network.size)
        for flag in self.flags:
            chosen = matches(network.agents, flag.who).to_numpy()
            if not chosen.any():
                network.unmatched.add(flag.who)
            if flag.option == "--asset-shock":
                amounts += flag.size * _outside_leverage(network, chosen)
            else:
                row += flag.size * chosen
        shares = repeated_row(row, len(self.names))
        if self.table is not None:
            shares = shares + self._from_table(self.table, network)
        return Applied(shares, amounts, _starting_stress(shares, amounts, network))

    def _from_table(self, table: pl.DataFrame, network: Network) -> Sparse:
        names = pl.Series(self.names)
        if "date" in table.columns:
            table = table.filter(pl.col("date") == network.date) if network.date else table
        whos = table["who"].unique(maintain_order=True)
        agent = find_rows(whos, network.agents["id"])
        members = [
            np.flatnonzero(matches(network.agents, who).to_numpy()) if row is None or who == "all" else np.array([row])
            for who, row in zip(whos, agent, strict=True)
        ]
        starts = np.cumsum([0, *map(len, members)])
        membership = Rows(starts, np.concatenate([np.zeros(0, int), *members]), np.ones(starts[-1])).matrix(
            network.size
        )
        cells = (find_rows(table["scenario"], names).to_numpy(), find_rows(table["who"], whos).to_numpy())
        sizes = sparse.csr_array((table["stress"].to_numpy(), cells), shape=(len(names), len(whos)))
        network.unmatched.update(whos.filter(np.diff(starts) == 0))
        return sizes @ membership


def _starting_stress(shares: Sparse, amounts: Floats, network: Network) -> Sparse:
    """Shocks stop at 1, but for clearing: there a loss past the buffer falls on creditors, and infinity is default."""
    matrix, is_clearing = shares.copy(), kind_of(network.model).rule == Rule.CLEARING
    if is_clearing:
        matrix.data[matrix.data >= 1] = np.inf
    matrix = matrix + repeated_row(amounts, matrix.shape[0])
    np.minimum(matrix.data, np.inf if is_clearing else 1.0, out=matrix.data)
    matrix.eliminate_zeros()
    if (matrix.data < 0).any() and not is_differential(network.model):
        raise OptionError(f"A shock below 0 is a gain, which {network.model.name} cannot spread. Use --model debtrank.")
    return matrix


def repeated_row(row: Floats, times: int) -> Sparse:
    return sparse.csr_array(row[None, :])[np.zeros(times, int)]


def _sized(given: Sized | None, option: str) -> list[Shock]:
    texts = [f"{who}:{size}" for who, size in given.items()] if isinstance(given, Mapping) else as_list(given)
    shocks = []
    for text in texts:
        who, _, size = (part.strip() for part in text.rpartition(":"))
        try:
            share = float(size.removesuffix("%")) / (100 if size.endswith("%") else 1)
        except ValueError:
            share = math.nan
        if not who or not -math.inf < share <= 1:
            raise OptionError(
                f"{option} {quoted(text)} is not WHO:SHARE with a share of at most 1. Write it like all:0.3 or all:30%."
            )
        shocks.append(Shock(option, who, share))
    return shocks


def _outside_leverage(network: Network, chosen: Mask) -> Floats:
    chosen = chosen & ~network.failed
    if (bare := chosen & (network.buffer == 0)).any():
        raise DataError(
            f"--asset-shock: {named_agents(network.agents, bare)} have no buffer to set the loss against. "
            "Give them one, or leave them out of the shock."
        )
    outside = network.outside_assets(chosen, "--asset-shock")
    return np.divide(outside, network.buffer, out=np.zeros(network.size), where=chosen)
