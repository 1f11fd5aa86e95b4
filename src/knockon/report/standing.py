"""What leads any output: banks that have no buffer before any shock, much that is left out, and the baseline."""

from dataclasses import dataclass

import polars as pl

from knockon.models.unbuffered import BASELINE, BLANK, SPENT
from knockon.report.parts import When, at, labelled, summary_of
from knockon.report.phrases import amount_in, noun, number, percent, plural, rounded, short, with_places
from knockon.results.result import Result
from knockon.support.untyped import Json, Row
from knockon.support.wording import capitalised, counted, listed
from knockon.system.schema import FIRM

_NAMED = 3
_MUCH = 0.05  # of all loans or exposures, or of a layer's assets


def leading(result: Result, date: When) -> list[str]:
    """A study's are those of its brief, which may have other assumptions than its tables."""
    return alerts(result, date) if (summary := summary_of(result)) is None else list(summary.alerts)


def alerts(result: Result, date: When, in_brief: bool = False) -> list[str]:
    if result.no_buffer is None:
        return []
    baseline = None if result.baseline is None else at(result.baseline, date)
    return Standing(at(result.no_buffer, date), baseline, result.options, in_brief).alerts()


@dataclass(frozen=True)
class Standing:
    """The tables of one date."""

    no_buffer: pl.DataFrame
    baseline: pl.DataFrame | None
    options: Json
    in_brief: bool = False  # which rounds amounts, and names no option

    def alerts(self) -> list[str]:
        told = []
        for (layer, cause), rows in labelled(self.no_buffer, "id").group_by("layer", "cause", maintain_order=True):
            if cause == SPENT and layer != FIRM:
                told.append(f"{self._weak(rows)} {self._fate(rows)}")
            elif cause != BASELINE and (size := self._size(rows)):
                told.append(self._left_out(rows, size))
        if self.baseline is not None and self.baseline.height and (told or self.baseline["gross_loss"].sum()):
            told.append(self._baseline(self.baseline))
        return told

    @property
    def _fails(self) -> bool:
        return self.options.get("insolvent") == "fail"

    def _money(self, amount: float) -> str:
        return (rounded if self.in_brief else amount_in)(self.options.get("unit"), amount)

    def _weak(self, rows: pl.DataFrame) -> str:
        each = rows.head(_NAMED).rows(named=True)
        is_below = rows.select((pl.col("ratio") <= pl.col("minimum_ratio") + 1e-12).fill_null(False).all()).item()
        if rows.height == 1:
            state = "has no buffer left"
            if is_below:
                state = f"is {'below' if each[0]['shortfall'] else 'at'} its minimum"
            facts = [self._ratio(each[0], "its capital ratio is "), *self._amounts(each[0], "it is ", "it ")]
            return f"{short(each[0]['label'])} {state} before any shock: {listed(list(filter(None, facts)))}."
        state = "are at or below their minimum" if is_below else "have no buffer left"
        named = [
            f"{short(row['label'])} ({', '.join(filter(None, [self._ratio(row, ''), *self._amounts(row, '', '')]))})"
            for row in each
        ]
        shortfall, owes = rows.select("shortfall", "owes").sum().row(0)
        missing = f"are short by {self._money(shortfall)} and " if shortfall else ""
        return (
            f"{_count(rows)} {state} before any shock: {listed(named, rows.height)}. "
            f"Together they {missing}owe {self._money(owes) if owes else 'nothing'} to others here."
        )

    def _ratio(self, row: Row, opening: str) -> str:
        if row["minimum_ratio"] is None:
            return ""
        ratio, minimum = with_places(row["ratio"], row["minimum_ratio"])
        return f"{opening}{ratio} against {minimum}"

    def _amounts(self, row: Row, it_is: str, it: str) -> list[str]:
        missing = f"{it_is}short by {self._money(row['shortfall'])}" if row["shortfall"] else ""
        return [missing, f"{it}owes {self._money(row['owes']) if row['owes'] else 'nothing'}{it and ' to others here'}"]

    def _fate(self, rows: pl.DataFrame) -> str:
        one = rows.height == 1
        if self._fails:
            return f"{'It is' if one else 'They are'} taken to be in default from the start."
        if not rows["owes"].sum() and not rows["lent"].sum():
            return f"{'It takes' if one else 'They take'} no further part."
        them = "it" if one else "them"
        return (
            f"Losses that would pass through {them} are not counted, so the risk may be well above the figures here."
            + (f" --insolvent fail follows {'its' if one else 'their'} default." if not self.in_brief else "")
        )

    def _size(self, rows: pl.DataFrame) -> str | None:
        """Of what they have much, if anything."""
        sums = rows.select(pl.selectors.float()).sum().row(0, named=True)
        of_exposures = max(("owes", "lent"), key=sums.__getitem__)
        for column, what in (("loans", "loans"), (of_exposures, "exposures")):
            if (share := sums[f"{column}_share"]) >= _MUCH:
                part = self._money(sums[column]) if self.in_brief else number(sums[column])
                return f"{part} of the {self._money(sums[column] / share)} in {what}"
        if sums["assets_share"] >= _MUCH:
            return f"{percent(sums['assets_share'])} of the assets of {plural(rows['layer'][0])}"
        return None

    def _left_out(self, rows: pl.DataFrame, size: str) -> str:
        one, missing = rows["agents"].sum() == 1, rows["missing"].drop_nulls().unique(maintain_order=True).to_list()
        who = _names(rows) if one else f"{_count(rows)} ({_names(rows)})"
        why = (
            f"for want of {' or '.join(missing) or 'a buffer'}" if rows["cause"][0] == BLANK else "with no buffer left"
        )
        if self._fails:
            return f"{who}, with {size}, {'is' if one else 'are'} taken to be in default from the start, {why}."
        return (
            f"{who}, with {size}, {'is' if one else 'are'} left out {why}. "
            f"No figure here counts what would pass through {'it' if one else 'them'}."
        )

    def _baseline(self, layers: pl.DataFrame) -> str:
        if not layers["gross_loss"].sum():
            return "With no shock at all, these standing defaults cost nobody else anything."
        costs = [
            f"{plural(layer)} {self._money(loss)}"
            for layer, loss in layers.select("layer", "gross_loss").rows()
            if loss
        ]
        victims = labelled(self.no_buffer.filter(cause=BASELINE), "id")
        fallen = [f"{_count(rows)} ({_names(rows)})" for rows in victims.partition_by("layer", maintain_order=True)]
        sentence = f"with no shock at all, standing defaults cost {listed(costs)}"
        sentence += f", and bring down {listed(fallen) or 'nobody'}."
        if "models" in self.options:
            return f"Under the first model, {sentence} Each model's figures are what comes on top of its own baseline."
        return (
            f"{capitalised(sentence)} This baseline is taken to have happened: every other figure is what comes on top."
        )


def _count(rows: pl.DataFrame) -> str:
    return counted(int(rows["agents"].sum()), noun(rows["layer"][0]))


def _names(rows: pl.DataFrame) -> str:
    names = rows.drop_nulls("id")["label"].head(_NAMED)
    return listed([short(name) for name in names], int(rows["agents"].sum()))
