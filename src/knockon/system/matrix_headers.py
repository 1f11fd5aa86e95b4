"""Telling a list from a matrix, for the tables whose corner need not say so: holdings and scenarios."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import polars as pl

from knockon.support.errors import DataError
from knockon.support.wording import Remarks, listed, quoted
from knockon.system.dates import looks_like_date
from knockon.system.headers import holds_figures, match_headers
from knockon.system.matrices import Heading, Matrix, labels_of
from knockon.system.periods import is_period_column
from knockon.system.schema import SCENARIOS, TABLES, header_key

_ABOUT_THE_ROW = re.compile(r"name$|country|region|sector|group|layer|currency|^ccy|^unit|^lei$|comment|^note|source")
_OF_A_LIST = re.compile(r"amount|value|price|quantity|nominal|notional|balance|units|^mv$|^qty$")
_MEASURES = {
    "loss": r"loss(?:es)?|impairments?",
    "income": r"income",
    "stress": r"stress|shock",
    "default_rate": r"default[ _]?rates?",
    "rwa_growth": r"rwa[ _]?growth",
}
_NO_LOSSES = ("income", "rwa_growth")
_MEASURE = re.compile("(?i)(?<![a-z])(?:{})(?![a-z])".format("|".join(f"(?P<{k}>{v})" for k, v in _MEASURES.items())))
_YEAR = re.compile(
    r"(?i)(?<![a-z\d])(?:(?:f?y ?)?(?:19|20)\d\d(?:-\d\d-\d\d(?: 00:00:00)?|[ -]?[qh][1-4]|[-–/](?:19|20)?\d\d)?"
    r"|(?:fy|y|yr|year|t ?\+)[ _]?\d\d?)(?![a-z\d])"
)
_OF_A_SCENARIO = re.compile(r"(?i)base|advers|sever|scenario|mild|central")
_OF_A_SECTOR = ("sector", *TABLES["agents"].synonyms_of("sector"))
_SCENARIO_KEYS = replace(SCENARIOS, optional={"year": SCENARIOS.optional["year"]}, either=())


def holdings_matrix(
    headers: Sequence[str], names: Mapping[int, str], cells: pl.DataFrame, source: str, remarks: Remarks
) -> Matrix | None:
    """If holdings have a column for each asset, or for each agent. `names` is what `match_headers` found."""
    sides = [name for name in names.values() if name in ("agent", "asset")]
    if "amount" in names.values() or len(sides) > 1 or not headers:
        return None
    keys = dict(names)
    if not sides:
        first = next((position for position in range(len(headers)) if position not in keys), 0)
        keys[first] = "asset" if header_key(re.split(r"[\\/]", headers[first])[0]).startswith("asset") else "agent"
    figures, texts = _figures_and_texts(headers, keys, cells)
    figures = [at for at in figures if not header_key(headers[at]).endswith("name")]
    unknown = [quoted(headers[at]) for at in texts if not _ABOUT_THE_ROW.search(header_key(headers[at]))]
    may_be_a_list = len(figures) < 2 or any(_OF_A_LIST.search(header_key(headers[at])) for at in figures)
    if not figures or (unknown and (may_be_a_list or not sides)):
        return None
    across = "asset" if "agent" in keys.values() else "agent"
    if unknown:
        remarks.warn(
            f"{source} is read with a column for each {across}, and the text in {listed(unknown)} is not used. "
            f'If that names the {across}s, head it "{across}".'
        )
    return Matrix.of(keys, headers, figures, across, "amount")


def scenario_columns(
    labels: Sequence[Sequence[str]],
    cells: pl.DataFrame,
    source: str,
    remarks: Remarks,
    mapping: Mapping[str, str],
    constants: Collection[str] = (),
    figure: str | None = None,
    is_frame: bool = False,
) -> Matrix:
    """It has no headings if the table is a list. `figure` is what the user says that a matrix's cells are."""
    # Under "Adverse", a header "2026" or "loss" says too little, and the next label has both.
    headers = [next((each for each in choices if _parts(each, None)[2]), choices[0]) for choices in labels]
    told, twins = Remarks(), None
    try:
        names = match_headers(SCENARIOS, labels, source, told, mapping, is_frame)
    except DataError as error:  # as for "Loss (2026)" beside "Loss (2027)"
        names, twins = {}, error
    if figure or not set(SCENARIOS.either) & {*names.values(), *constants}:
        keys = match_headers(_SCENARIO_KEYS, labels, source, said := Remarks(), mapping, is_frame)
        if (matrix := _scenario_matrix(headers, keys, cells, constants, figure)) is not None:
            remarks.add(said)
            _tell(matrix, keys, headers, source, remarks, figure is not None)
            return matrix
    if twins is not None:
        raise twins
    remarks.add(told)
    if "default_rate" in names.values() and "who" not in {*names.values(), *constants}:
        for at in [at for at, header in enumerate(headers) if header_key(header) in _OF_A_SECTOR][:1]:
            names[at] = "who"
            remarks.note(f"{source}: column {quoted(headers[at])} is read as who.")
    return Matrix(names, {})


def _scenario_matrix(
    headers: Sequence[str], keys: dict[int, str], cells: pl.DataFrame, constants: Collection[str], figure: str | None
) -> Matrix | None:
    figures, texts = _figures_and_texts(headers, keys, cells)
    given, labels = {*keys.values(), *constants}, labels_of({at: headers[at] for at in figures})
    parts = {at: _parts(label, figure) for at, (label, _) in labels.items()}
    if "who" not in given and not texts:
        if "scenario" not in given or not figures or any(kind for kind, _, _ in parts.values()):
            return None
        return Matrix.of(keys, headers, figures, "who", figure or "loss")._replace(is_guess=not figure)
    if "who" not in given:
        keys = {**keys, texts[0]: "who"}
    kinds = [kind for kind, _, _ in parts.values()]
    if "stress" in kinds and None in kinds:  # then "severe stress" is a scenario's name
        parts = {at: _parts(label, "loss") for at, (label, _) in labels.items()}
    bare = {at: kind for at, (kind, year, rest) in parts.items() if kind and not year and not rest}
    if bare and len(set(bare.values())) == len(bare):  # such as "Losses"
        return Matrix({**keys, **bare}, {})
    if "scenario" in given:  # so only years are left to spread
        parts = {at: part for at, part in parts.items() if part[1] and not part[2] and "year" not in given}
    headings = {}
    for at, (kind, year, rest) in parts.items():
        own = {"scenario": rest, "year": year} if "year" not in given else {"scenario": labels[at][0] if year else rest}
        own = {key: value for key, value in own.items() if value}
        headings[at] = Heading(headers[at], own, kind or figure or "loss", labels[at][1])
    losing = {each.keys.get("scenario") for each in headings.values() if each.figure not in _NO_LOSSES}
    is_whole = not losing or all(each.keys.get("scenario") in losing for each in headings.values())
    if not headings or not is_whole or not all(each.keys for each in headings.values()):
        return None
    return Matrix(keys, headings, not figure and not any(kind for kind, _, _ in parts.values()))


def _parts(label: str, figure: str | None) -> tuple[str | None, str, str]:
    """The figure, the year and the scenario in a header such as "Adverse loss 2026"."""
    kind = None
    if not figure and (found := _MEASURE.search(label)):
        kind, label = found.lastgroup, label[: found.start()] + label[found.end() :]
    if looks_like_date(bare := label.strip(" _-:,/()")):
        return kind, bare.removesuffix(" 00:00:00"), ""
    year = _YEAR.search(label)
    rest = label[: year.start()] + label[year.end() :] if year else label
    if kind or year:
        rest = " ".join(re.sub(r"^[\s_:,/-]*\((.*)\)$|\(\s*\)", r"\1", rest.strip()).split()).strip(" _-:,/")
    return kind, year[0].removesuffix(" 00:00:00") if year else "", rest


def _tell(
    matrix: Matrix, known: Collection[int], headers: Sequence[str], source: str, remarks: Remarks, is_set: bool
) -> None:
    for at in (at for at in matrix.names if at not in known):
        remarks.note(f"{source}: column {quoted(headers[at])} is read as {matrix.names[at]}.")
    if not matrix.headings:
        return
    shown = listed([quoted(each.header) for each in matrix.headings.values()], most=4)
    what = listed(["agent" if name == "who" else name for name in matrix.across])
    told = f"{source} is read with a column of {listed(matrix.figures)} for each {what}: {shown}."
    if is_set or matrix.across != ["scenario"] or any(_OF_A_SCENARIO.search(header) for header in headers):
        remarks.note(told)
    else:
        remarks.warn(f'{told} If they are parts of one loss, add them up in a column "loss".', doubts_amounts=True)


def _figures_and_texts(
    headers: Sequence[str], keys: Collection[int], cells: pl.DataFrame
) -> tuple[list[int], list[int]]:
    """The positions of the other columns. One of dates or years is neither."""
    columns = cells.get_columns()
    rest = [at for at, header in enumerate(headers) if at not in keys and not is_period_column(header, columns[at])]
    are_figures = [holds_figures(columns[at]) for at in rest]
    return list(compress(rest, are_figures)), [at for at, is_one in zip(rest, are_figures, strict=True) if not is_one]
