"""Ids that exports spell in different ways, such as 10069 and 10.069."""

from collections.abc import Sequence

import polars as pl

from knockon.files.tables.tabulate import Reading
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, quoted
from knockon.system.schema import TABLES
from knockon.system.table import Table
from knockon.system.text import loose_ids


def agents_spellings(agents: Sequence[Reading]) -> pl.DataFrame:
    """For each loose id, the spelling of the entries that need no mending, or else the shortest."""
    ids = pl.concat(
        each.table.frame["id"].drop_nulls().unique().to_frame().with_columns(mends=bool(each.source.mend_ids))
        for each in agents
    )
    ids = ids.with_columns(loose=loose_ids(ids["id"])).sort("mends", pl.col("id").str.len_chars(), "id")
    sure = ids.filter(pl.col("mends") == pl.col("mends").first().over("loose"))
    # Where those entries have both 7 and 007, neither is the one spelling.
    sure = sure.filter(pl.col("mends") | (pl.col("id").n_unique().over("loose") == 1))
    return sure.unique("loose", keep="first").select("loose", "id")


def spellings_of(ids: pl.Series) -> pl.DataFrame:
    """For each loose id that only one of these has."""
    spellings = pl.DataFrame({"loose": loose_ids(ids := ids.unique()), "id": ids})
    return spellings.unique("loose", keep="none")


def mended(reading: Reading, spellings: pl.DataFrame, remarks: Remarks) -> Reading:
    table = reading.table
    for name in reading.spec.ids:
        ids = table.frame[name]
        right = loose_ids(ids).alias("loose").to_frame().join(spellings, on="loose", how="left", maintain_order="left")
        if len(changed := (right["id"] != ids).arg_true()):
            example = f"{quoted(ids[changed[0]])} as {quoted(right['id'][changed[0]])}"
            remarks.note(f"{table.name}: {name} is respelt in {counted(len(changed), 'row')}, such as {example}.")
            table = table.with_frame(table.frame.with_columns(right["id"].fill_null(ids).alias(name)))
    return reading.with_table(table)


def check_overlap(entries: Sequence[tuple[Table, Table]], settled: Sequence[bool], remarks: Remarks) -> None:
    """Entries for agents that should describe the same ones must agree on their ids. Each comes as the rows that
    are kept and those left out; `settled` marks the entries that say their ids are as meant."""
    dated = ["date"] if all("date" in kept.columns for kept, _ in entries) else []
    frames = [
        table.frame.select(name for name in ("id", "layer", *dated) if name in table.columns).with_columns(entry=number)
        for number, pair in enumerate(entries)
        for table in pair
        if table.frame.height and not settled[number]
    ]
    if len(frames) < 2:
        return
    ids = pl.concat([pl.DataFrame(schema={"layer": pl.String}), *frames], how="diagonal")
    names = [kept.name for kept, _ in entries]
    _refuse_near_matches(ids, dated, names, remarks)
    kinds: dict[frozenset[str], list[int]] = {}
    for number, (kept, _) in enumerate(entries):
        kinds.setdefault(frozenset(kept.columns) & {*TABLES["agents"].columns} - {"date", "layer"}, []).append(number)
    first, *others = (ids.filter(pl.col("entry").is_in(numbers)) for numbers in kinds.values())
    for other in others:
        layers = [set(part["layer"].drop_nulls()) for part in (first, other)]
        are_apart = (all(layers) and not layers[0] & layers[1]) or (dated and not {*first["date"]} & {*other["date"]})
        sets = [part["id"].unique() for part in (first, other)]
        shared = int(sets[0].is_in(sets[1].implode()).sum())
        if not are_apart and 2 * shared < min(map(len, sets)):
            remarks.warn(
                f"{names[first['entry'][0]]} and {names[other['entry'][0]]} have different columns, but share only "
                f"{shared:,} of their {len(sets[0]):,} and {len(sets[1]):,} ids, such as {quoted(sets[0].min())} and "
                f"{quoted(sets[1].min())}. The rest count as different agents. "
                "If they are not, give both files one kind of id."
            )


def _refuse_near_matches(ids: pl.DataFrame, dated: list[str], names: Sequence[str], remarks: Remarks) -> None:
    ids = ids.with_columns(loose=loose_ids(ids["id"]))
    twins = ids.filter(pl.col("id").n_unique().over("loose") > 1)
    # One entry that has both spellings shows that they are two agents.
    twins = twins.filter((pl.col("id").n_unique().over("loose", "entry") == 1).all().over("loose"))
    pairs = twins.join(twins, on="loose", suffix="_other").filter(
        (pl.col("id").str.len_chars() < pl.col("id_other").str.len_chars())
        | ((pl.col("id").str.len_chars() == pl.col("id_other").str.len_chars()) & (pl.col("id") < pl.col("id_other"))),
        (pl.col("layer") == pl.col("layer_other")).fill_null(True),
    )
    if pairs.is_empty():
        return
    at_once = pairs.filter(pl.col("date") == pl.col("date_other")) if dated else pairs
    pair = (at_once if at_once.height else pairs).sort("entry", "entry_other", "id").row(0, named=True)
    more = pairs["loose"].n_unique() - 1
    message = (
        f"{names[pair['entry']]} has the id {quoted(pair['id'])}, and {names[pair['entry_other']]} has "
        f"{quoted(pair['id_other'])}{f', and so for {more:,} more' if more else ''}. Each would count as two agents. "
        f"If they are one, set mend_ids = true in the entry of knockon.toml for {names[pair['entry_other']]}; "
        "if not, set mend_ids = false."
    )
    if at_once.height:
        raise DataError(message)
    remarks.warn(message)
