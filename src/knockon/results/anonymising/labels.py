"""Labels such as "Bank 7" for agents, and for whatever else could identify one. They are drawn afresh each time."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from knockon.results.anonymising.group_sizes import Crowds, Grouping
from knockon.results.measures.groups import crossed
from knockon.system.schema import BANK, FIRM
from knockon.system.selection import find_column
from knockon.system.text import as_text

_NAMING = ("id", "name", "group")


class Labels:
    def __init__(self, agents: pl.DataFrame, files: Iterable[str], crowds: Crowds) -> None:
        self._agents, self.files, self._crowds = agents, list(files), crowds
        self._naming_values: dict[tuple[str, ...], pl.Series] = {}
        self._random = np.random.default_rng()  # with a seed, anyone could work out the order
        self._names = pl.concat([agents[name] for name in _NAMING[:2] if name in agents.columns]).drop_nulls().unique()
        everyone = (
            agents.unique("id", keep="last").select("id", "layer").sample(fraction=1, shuffle=True, seed=self._seed())
        )
        kind = pl.col("layer").replace_strict({BANK: "Bank", FIRM: "Firm"}, default="Agent")
        number = pl.int_range(1, pl.len() + 1).over(kind)
        labels = everyone.select("id", label=pl.format("{} {}", kind, number))
        if labels["label"].is_in(self._names.implode()).any():  # a label must not seem to be a real "Bank 7"
            labels = everyone.select("id", label=pl.format("{} no. {}", kind, number))
        self._of_agents = labels
        self._others: dict[str, dict[str, str]] = {"Asset": {}, "Group": {}, "Scenario": {}, "Other": {}}

    def agents(self, ids: pl.Series) -> pl.Series:
        labels = ids.replace_strict(
            self._of_agents["id"], self._of_agents["label"], default=None, return_dtype=pl.String
        )
        return labels.fill_null(self._numbered("Other", ids, ids.filter(labels.is_null())))

    def assets(self, names: pl.Series) -> pl.Series:
        """An asset may be a bank's own bond."""
        return self._numbered("Asset", names, names)

    def groups(self, values: pl.Series, may_stay: pl.Series) -> pl.Series:
        """A value may stay in one row and not in another: "large" may be many firms and one bank."""
        return values.zip_with(may_stay, self._numbered("Group", values, values.filter(~may_stay)))

    def may_stay(self, values: pl.Series, grouping: Grouping, layers: pl.Series | None = None) -> pl.Series:
        """A sector or a country may, unless few agents have it or it is the name of an agent or a group."""
        columns = grouping.columns
        if columns == ("layer",):
            return pl.repeat(True, len(values), eager=True)
        if not columns or any(column in _NAMING or column not in self._agents.columns for column in columns):
            return pl.repeat(False, len(values), eager=True)
        is_name = values.is_in(self._values_that_name(columns).implode()).fill_null(False)
        return self._crowds.are_crowds(values, grouping, layers) & ~is_name

    def columns_in(self, split: str, separator: str) -> tuple[str, ...]:
        """`split` is the name of one column, or of several that are crossed."""
        return (split,) if split in self._agents.columns else tuple(split.split(separator))

    def scenarios(self, names: pl.Series) -> pl.Series:
        return self._numbered("Scenario", names, names)

    def who(self, who: str) -> str:
        name, equals, value = (part.strip() for part in who.partition("="))
        is_id = (self._agents["id"] == who).any()
        if who == "all":
            return who
        if is_id or not equals or (column := find_column(self._agents, name)) is None:
            return str(self.agents(pl.Series([who]))[0])
        values = pl.Series([value])
        if column == "id":
            return f"id={self.agents(values)[0]}"
        return f"{column}={self.groups(values, self.may_stay(values, Grouping((column,))))[0]}"

    def appear_in(self, text: str) -> bool:
        """Whether a sentence may name anybody or any file. Values from the data stand in quotes, or as whole words."""
        secrets = pl.concat(
            [self._names, pl.Series([*self.files, *self._others["Group"], *self._others["Asset"]], dtype=pl.String)]
        )
        found = secrets.filter(pl.select(pl.lit(text).str.contains(pl.lit(secrets), literal=True)).to_series())
        return '"' in text or any(re.search(rf"(?<!\w){re.escape(secret)}(?!\w)", text) for secret in found)

    def _values_that_name(self, columns: tuple[str, ...]) -> pl.Series:
        """Another column, such as a parent's name, may repeat an agent's name or its group."""
        if columns not in self._naming_values:
            groups = [as_text(self._agents["group"]).drop_nulls().unique()] if "group" in self._agents.columns else []
            names, distinct = pl.concat([self._names, *groups]), self._agents.select(*dict.fromkeys(columns)).unique()
            naming = distinct.filter(pl.any_horizontal(_is_name(as_text(column), names) for column in distinct))
            self._naming_values[columns] = crossed(naming, columns)
        return self._naming_values[columns]

    def _numbered(self, kind: str, values: pl.Series, hidden: pl.Series) -> pl.Series:
        known = self._others[kind]
        new = [value for value in hidden.drop_nulls().unique() if value not in known]
        numbers = self._random.permutation(len(new)) + len(known) + 1
        known |= {value: f"{kind} {number}" for value, number in zip(new, numbers, strict=True)}
        return values.replace(known) if known else values

    def _seed(self) -> int:
        return int(self._random.integers(2**63))


def _is_name(values: pl.Series, names: pl.Series) -> pl.Series:
    """A code such as 10 may be a sector's as well as a bank's, and tells nothing about that bank."""
    return values.is_in(names.implode()) & ~values.str.contains(r"^\d{1,2}$")
