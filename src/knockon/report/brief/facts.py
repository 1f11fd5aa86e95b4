"""What the topics of a brief share: the study's tables at its last date, and plain words for them."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from knockon.report.losses import ASSUMED, FAILED_BEFORE, STARTS_IN_DEFAULT, has_amounts, with_split
from knockon.report.parts import When, at, dates_of, first, labelled
from knockon.report.phrases import instability, money, noun, short
from knockon.report.ratios import of_those_hurt
from knockon.results.measures.hardest_default import hardest, with_shares
from knockon.results.result import Result
from knockon.support.untyped import Row
from knockon.system.schema import BANK, FIRM

BARS = 6
_MONTHS = "January February March April May June July August September October November December"


@dataclass(frozen=True)
class Facts:
    study: Result

    @property
    def date(self) -> When:
        return dates_of(self.study)[-1]

    def table(self, part: str, name: str) -> pl.DataFrame | None:
        """None if it is not there, is empty, or is from a release that gave no amounts."""
        result = self.study.parts.get(part)
        if result is None or (table := result.tables.get(name)) is None:
            return None
        if part in ("rank", "sectors", "stress", "fire_sales") and not has_amounts(result):
            return None
        return rows if (rows := at(table, self.date)).height else None

    def row(self, part: str, name: str, **where: object) -> Row | None:
        table = self.table(part, name)
        rows = table.filter(**where) if table is not None and where else table
        return None if rows is None or rows.is_empty() else rows.row(0, named=True)

    @cached_property
    def counts(self) -> dict[str, int]:
        layers = at(self.study.parts["check"].layers, self.date)
        return {layer: count for layer, count in layers.select("layer", "agents").rows() if count}

    @property
    def layer(self) -> str:
        """The one that the brief is about: the banks, if there are any."""
        return next(iter(self.counts)) if self.has_buffers else BANK

    @cached_property
    def has_buffers(self) -> bool:
        """False where there are banks, and none of them has a buffer left."""
        weak, layers = self.table("check", "no_buffer"), self.table("check", "layers")
        if weak is None or layers is None or BANK not in weak["layer"]:
            return True
        return bool(layers.filter(layer=BANK)["buffer"].sum() > 0)

    @property
    def one(self) -> str:
        return noun(self.layer)

    @property
    def many(self) -> str:
        return f"{self.one}s"

    @property
    def anyone(self) -> str:
        return " or ".join(dict.fromkeys(map(noun, self.counts)))

    @property
    def collapses(self) -> bool:
        """Whether even a small shock can end in a collapse."""
        return instability(self.study.parts["check"], self.date) is not None and not self.study.options["rounds"]

    @property
    def ranking(self) -> str:
        """The part of whose scenarios the study follows one."""
        return "sectors" if "sectors" in self.study.parts else "rank"

    @property
    def followed(self) -> str:
        """The part that follows the failure which hits the banks hardest."""
        return "hardest" if "hardest" in self.study.analyses["analysis"] else "stress"

    def costs(self, part: str) -> pl.DataFrame | None:
        """A ranking's scenarios, with their shares."""
        if (scenarios := self.table(part, "scenarios")) is None or (summary := self.row(part, "summary")) is None:
            return None
        return with_shares(scenarios, summary, self.layer)

    @cached_property
    def worst(self) -> Row | None:
        """The scenario of that part. None if no failure spreads anything."""
        if (scenarios := self.costs(self.ranking)) is None or not scenarios["loss"].sum() > 0:
            return None
        row = hardest(scenarios) if self.followed == "hardest" else 0
        # With the others at the top, so that its label tells it from a namesake among them.
        return with_labels(pl.concat([scenarios[row], scenarios.head(200)]), "scenario")[0]

    @property
    def event(self) -> str:
        """The scenario that the study follows, as a noun."""
        name = self.worst["label"] if self.worst else ""
        return f"the failure of the whole {name} sector" if self.ranking == "sectors" else f"the failure of {name}"

    def members(self, part: str) -> pl.DataFrame | None:
        """The banks that the scenario can hurt: not one that it assumes to fail, nor any that had failed before."""
        if (agents := self.table(part, "agents")) is None:
            return None
        return with_split(agents.filter(~ASSUMED, ~FAILED_BEFORE, layer=self.layer))

    def whom(self, part: str) -> str:
        """What to call those."""
        is_some = self.weak.height or (part != "simulate" and self.assumes_one_fails(part))
        return f"other {self.many}" if is_some else self.many

    def assumes_one_fails(self, part: str) -> bool:
        agents = self.table(part, "agents")
        return agents is not None and agents.filter(ASSUMED, layer=self.layer).height > 0

    @property
    def weak(self) -> pl.DataFrame:
        """The banks with no buffer before any shock."""
        table = self.table("check", "no_buffer")
        return pl.DataFrame() if table is None else table.filter(layer=self.layer)

    def ratios(self, part: str) -> Row | None:
        """Of those."""
        members = self.members(part)
        if members is None or members.is_empty() or (table := of_those_hurt(self.study.parts[part], "ratios")) is None:
            return None
        return first(table.filter(layer=self.layer), self.date)

    def brought_down(self, part: str) -> int:
        members = self.members(part)
        return 0 if members is None else members.filter(pl.col("defaulted") & ~STARTS_IN_DEFAULT).height

    def money(self, amount: float) -> str:
        return money(self.study, amount)


def broad_shock(facts: Facts, result: Result, loses: str) -> str:
    """The one that a study gives this part."""
    who, _, share = result.options["shock"][0].rpartition(":")
    everyone = FIRM if who != "all" else facts.anyone.replace(" or ", " and ")
    return f"every {everyone} {loses} {float(share):.0%} of its buffer"


def with_labels(frame: pl.DataFrame, key: str) -> list[Row]:
    """With a `label` that is short enough for a sentence."""
    return [row | {"label": short(row["label"])} for row in labelled(frame, key).rows(named=True)]


def day(date: dt.date) -> str:
    """In English, whatever the locale."""
    return f"{date.day} {_MONTHS.split()[date.month - 1]} {date.year}"
