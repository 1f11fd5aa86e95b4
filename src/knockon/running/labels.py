"""Labels such as "Bank 7" for agents, and for whatever else could identify one. They are drawn afresh each time."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from knockon.system.schema import BANK, FIRM
from knockon.system.selection import find_column
from knockon.system.text import as_text

_CROWD = 3  # the fewest agents among whom one can hide
_NAMING = ("id", "name", "group")


class Labels:
    def __init__(self, agents: pl.DataFrame, files: Iterable[str]) -> None:
        self._agents, self.files = agents, list(files)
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

    def groups(self, values: pl.Series) -> pl.Series:
        """A sector or a country stays, unless few agents have it or it is the name of an agent or a group."""
        distinct = values.drop_nulls().unique()
        parts = distinct.str.split(", ")  # of columns that are crossed
        common = self._common(pl.concat([distinct, parts.explode().drop_nulls()]))
        is_common = distinct.is_in(common.implode()) | parts.list.eval(pl.element().is_in(common.implode())).list.all()
        return self._numbered("Group", values, distinct.filter(~is_common))

    def scenarios(self, names: pl.Series) -> pl.Series:
        return self._numbered("Scenario", names, names)

    def who(self, who: str) -> str:
        name, equals, value = (part.strip() for part in who.partition("="))
        is_id = (self._agents["id"] == who).any()
        if who == "all":
            return who
        if is_id or not equals or (column := find_column(self._agents, name)) is None:
            return str(self.agents(pl.Series([who]))[0])
        return f"{column}={(self.agents if column == 'id' else self.groups)(pl.Series([value]))[0]}"

    def appear_in(self, text: str) -> bool:
        """Whether a sentence may name anybody or any file. Values from the data stand in quotes, or as whole words."""
        secrets = pl.concat(
            [self._names, pl.Series([*self.files, *self._others["Group"], *self._others["Asset"]], dtype=pl.String)]
        )
        found = secrets.filter(pl.select(pl.lit(text).str.contains(pl.lit(secrets), literal=True)).to_series())
        return '"' in text or any(re.search(rf"(?<!\w){re.escape(secret)}(?!\w)", text) for secret in found)

    def _common(self, values: pl.Series) -> pl.Series:
        found = [values.filter(values.is_in(self._agents["layer"].unique().implode()))]
        if "group" in self._agents.columns:  # another column, such as a parent's name, may repeat it
            values = values.filter(_may_stay(values, as_text(self._agents["group"]).unique()))
        for column in (column for column in self._agents if column.name not in _NAMING and len(values)):
            if not column.dtype.is_float() or values.cast(pl.Float64, strict=False).count():
                holders = self._agents.select("id", value=as_text(column)).filter(
                    pl.col("value").is_in(values.implode())
                )
                found.append(
                    holders.group_by("value").agg(pl.col("id").n_unique()).filter(pl.col("id") >= _CROWD)["value"]
                )
        common = pl.concat(found).unique()
        return common.filter(_may_stay(common, self._names))

    def _numbered(self, kind: str, values: pl.Series, hidden: pl.Series) -> pl.Series:
        known = self._others[kind]
        new = [value for value in hidden.drop_nulls().unique() if value not in known]
        numbers = self._random.permutation(len(new)) + len(known) + 1
        known |= {value: f"{kind} {number}" for value, number in zip(new, numbers, strict=True)}
        return values.replace(known) if known else values

    def _seed(self) -> int:
        return int(self._random.integers(2**63))


def _may_stay(values: pl.Series, names: pl.Series) -> pl.Series:
    """A code such as 10 may be a sector's as well as a bank's, and tells nothing about that bank."""
    return ~values.is_in(names.implode()) | values.str.contains(r"^\d{1,2}$")
