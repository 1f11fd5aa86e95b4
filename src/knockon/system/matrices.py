"""Tables with a column for each counterparty, maturity, asset, scenario or year, turned into a row for each cell."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, quoted
from knockon.system.account import Line
from knockon.system.schema import Kind, TableSpec, without_unit
from knockon.system.table import Table
from knockon.system.text import as_text, one_spelling
from knockon.system.units import Stated, is_unit, refuse_mixed, stated_unit


class Heading(NamedTuple):
    """What a matrix's header says of the cells under it."""

    header: str
    keys: Mapping[str, str]  # such as their asset
    figure: str  # the column that they become
    states_unit: bool = False


class Matrix(NamedTuple):
    """Both are by the position of the column."""

    names: dict[int, str]  # of those that stay columns
    headings: dict[int, Heading]
    is_guess: bool = False  # if nothing says which figure the cells are

    @staticmethod
    def of(names: dict[int, str], headers: Sequence[str], places: Iterable[int], across: str, figure: str) -> "Matrix":
        """Where each header is one value of the column `across`."""
        labels = labels_of({place: headers[place] for place in places})
        return Matrix(
            names, {at: Heading(headers[at], {across: label}, figure, unit) for at, (label, unit) in labels.items()}
        )

    @property
    def across(self) -> list[str]:
        """The columns that the headers become."""
        return list(dict.fromkeys(key for heading in self.headings.values() for key in heading.keys))

    @property
    def figures(self) -> list[str]:
        return list(dict.fromkeys(heading.figure for heading in self.headings.values()))


def labels_of(headers: Mapping[int, str]) -> dict[int, tuple[str, bool]]:
    """Each without its unit, and whether it states one. In "Bonds (USD)" beside "Bonds (EUR)", that is no unit."""
    brackets = {at: header[len(without_unit(header)) :].strip() for at, header in headers.items()}
    is_shared, labels = len(set(brackets.values())) == 1, {}
    for at, header in headers.items():
        said = stated_unit([brackets[at]]) if without_unit(header) and is_unit(brackets[at]) else None
        if said and (is_shared or said[1].size != 1):
            labels[at] = one_spelling(without_unit(header)), True
        else:
            said = stated_unit([header]) if " " in header or "_" in header else None
            labels[at] = one_spelling(header), bool(said and said[1].currencies and (said[1].size or 1) > 1)
    return labels


def unit_labels(matrix: Matrix, corner: Sequence[str], name: str) -> dict[str, list[str]]:
    """For each figure, the headers that state its unit. They must agree. `corner` has those over the rows' labels."""
    corner = [label for label in corner if is_unit(label[len(without_unit(label)) :])]
    labels = {}
    for figure in matrix.figures:
        headings = [each for each in matrix.headings.values() if each.figure == figure]
        labels[figure] = [*(each.header for each in headings if each.states_unit), *corner]
        stated = [Stated(figure, name, *said) for label in labels[figure] if (said := stated_unit([label]))]
        refuse_mixed(stated)
        powers = {each.unit.power for each in stated}
        if any(powers) and (len(powers) > 1 or not (corner or all(each.states_unit for each in headings))):
            percent = next(each.words for each in stated if each.unit.power)
            raise DataError(
                f"{name}: column {quoted(percent)} is a percentage, and the others are not in that unit. "
                "Give them all in one, or remove it."
            )
    return labels


def place_name(position: int) -> str:
    """What a column of cells is called until the matrix is made long."""
    return f"__{position}"


def lengthen(table: Table, matrix: Matrix) -> Table:
    """Row by row, with the cells of each in the order of the columns. Blank cells stay, as null."""
    places, headings, frame = list(map(place_name, matrix.headings)), list(matrix.headings.values()), table.frame
    order = np.arange(frame.height * len(places), dtype=np.uint32)
    rows, columns = (pl.Series(each) for each in np.divmod(order, len(places)))
    cells = frame.unpivot(places)["value"].rechunk().gather(columns * frame.height + rows)
    made = [
        pl.Series(key, [each.keys.get(key) for each in headings], pl.String).gather(columns) for key in matrix.across
    ]
    for figure in matrix.figures:
        is_other = pl.Series([each.figure != figure for each in headings])
        made.append((cells.set(is_other.gather(columns), None) if is_other.any() else cells).alias(figure))
    long = frame.drop(places)[rows].with_columns(made)
    added = Line(table.name, "made so that each cell has one", long.height - table.frame.height, {})
    return table.with_frame(long).with_lines(added)


def without_empty_cells(table: Table, spec: TableSpec, remarks: Remarks) -> Table:
    """A blank or a zero means that there is no such position. In a scenario, a loss of 0 is a figure like any other."""
    if spec.columns[spec.figure] is Kind.NEED:
        return table.without(as_text(table.frame[spec.figure]).is_null(), "of cells that are blank")
    if not spec.either:
        return table.without(table.frame[spec.figure].fill_null(0) == 0, "of cells that are blank or 0")
    is_blank = (
        table.frame.select(pl.coalesce(name for name in spec.either if name in table.columns)).to_series().is_null()
    )
    names = table.frame["scenario"]
    for name in names.filter(is_blank & ~names.is_in(names.filter(~is_blank).unique().implode())).unique().sort():
        remarks.warn(f"{table.name}: the scenario {quoted(name)} has no figures, and is left out.")
    return table.without(is_blank, "of cells that are blank", remarks)
