"""Which groups have enough members that naming the group names none of them."""

import datetime as dt
from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from knockon.results.measures.groups import crossed
from knockon.results.result import Population
from knockon.system.selection import matches_any

CROWD = 3  # the fewest agents among whom one can hide


class Grouping(NamedTuple):
    """How an analysis formed some groups."""

    columns: tuple[str, ...]  # several are crossed
    only: tuple[str, ...] = ()  # the WHOs from among whom it took the members, if not from everybody
    with_left_out: bool = False  # whether agents that the model leaves out are members too


class Crowds:
    """Members are counted in each layer and at each date, since figures are given for each."""

    def __init__(self, populations: Iterable[Population]) -> None:
        # The steps of a study mostly have the same ones.
        self._populations = {_key(each): each for each in populations}.values()
        self._counted: dict[Grouping, pl.DataFrame] = {}

    def _sizes(self, grouping: Grouping) -> pl.DataFrame:
        """For each `layer` and `value`, the fewest `members` at any date that has some. A blank is a value too."""
        if grouping not in self._counted:
            counts = pl.concat(_counts(each, grouping) for each in self._populations)
            self._counted[grouping] = counts.group_by("layer", "value").agg(pl.col("members").min())
        return self._counted[grouping]

    def are_crowds(self, values: pl.Series, grouping: Grouping, layers: pl.Series | None) -> pl.Series:
        """Without `layers`, a group must be a crowd in every layer in which it has a member."""
        sizes = self._sizes(grouping)
        if layers is None:
            groups, sizes = values.to_frame("value"), sizes.group_by("value").agg(pl.col("members").min())
        else:
            groups = pl.DataFrame({"layer": layers, "value": values})
        members = groups.join(sizes, on=groups.columns, how="left", nulls_equal=True, maintain_order="left")["members"]
        return members.fill_null(0) >= CROWD


def _key(population: Population) -> tuple[dt.date | None, bytes | None]:
    return population.date, None if population.rows is None else population.rows.tobytes()


def _counts(population: Population, grouping: Grouping) -> pl.DataFrame:
    agents = population.agents
    members = pl.DataFrame({"layer": agents["layer"], "value": crossed(agents, grouping.columns)})
    if grouping.only:
        members = members.with_columns(is_chosen=matches_any(agents, grouping.only))
    if population.rows is not None and not grouping.with_left_out:
        members = members[population.rows[population.rows < agents.height]]  # a sample may add the rest of the world
    if grouping.only:
        members = members.filter("is_chosen")
    return members.group_by("layer", "value").agg(members=pl.len())
