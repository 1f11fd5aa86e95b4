"""A column that a query passes on unchanged keeps the unit that its file states, in headers, titles or cells."""

from collections.abc import Mapping, Sequence

import polars as pl

from knockon.files.queries.answer import Answer
from knockon.files.queries.sandbox import Sandbox
from knockon.files.tables.plain_frames import View
from knockon.support.errors import DataError
from knockon.support.wording import quoted
from knockon.system.units import Stated, refuse_mixed, stated_unit


def carry_units(
    answer: Answer, sandbox: Sandbox, in_memory: Mapping[str, Sequence[View]], views: Sequence[str]
) -> None:
    statement, titles = sandbox.statement, []
    for place, header in zip(answer.frame.columns, answer.headers, strict=True):
        origin = statement.origin(header)
        if origin is None or not origin.is_unchanged:
            continue
        found = [(view, name) for view in views for name in sandbox.columns(view) if name.lower() == origin.names[-1]]
        if len(found) != 1:
            continue
        view, name = found[0]
        parts = [(part, own) for part in in_memory.get(view, ()) for own in part.labels if own.lower() == name.lower()]
        answer.units[place] = _labels(parts, header) if parts else [name]
        if parts and name.lower() not in statement.named_columns:
            answer.labels[place] = parts[0][0].labels[parts[0][1]]
        titles += [part.headed.titles for part, _ in parts[:1]]
        if answer.frame[place].dtype.is_numeric():
            _carry_signs(answer, place, [part.signed[own] for part, own in parts if own in part.signed])
    if len(titles) == len(answer.headers) and len(views) == 1:
        answer.titles = titles[0]


def _carry_signs(answer: Answer, place: str, signed: Sequence[pl.DataFrame]) -> None:
    """Each value gets back the text that it had, such as 45%. One that was written in two ways has neither."""
    if signed:
        values = answer.frame[place].cast(pl.Float64)
        texts = pl.concat(signed).drop_nulls("value").unique().unique("value", keep="none")
        text = values.replace_strict(texts["value"], texts["text"], default=None, return_dtype=pl.String)
        answer.frame = answer.frame.with_columns(text.fill_null(values.cast(pl.String)))
        answer.numbers.append(values)


def _labels(parts: Sequence[tuple[View, str]], header: str) -> list[str]:
    """The files of one view must agree."""
    stated = []
    for view, name in parts:
        labels = view.labels.get(name, ())
        in_title = stated_unit(view.headed.titles)
        if said := stated_unit(labels) or (in_title if in_title and (in_title[1].size or 1) > 1 else None):
            stated.append(Stated(header, view.table.name, *said, in_frame=True))
    refuse_mixed(stated)
    if any(each.unit.power for each in stated) and (
        len({each.unit for each in stated}) > 1 or len(stated) < len(parts)
    ):
        first = next(each for each in stated if each.unit.power)
        raise DataError(
            f"{first.place} has {quoted(first.words)}, and the files that are read with it do not. "
            "Give each unit an entry of its own."
        )
    return [each.words for each in stated]
