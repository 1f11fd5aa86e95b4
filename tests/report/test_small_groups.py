"""An anonymised result keeps a group's label only where three or more agents stand behind it."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.cli.main import run
from knockon.report.page import render_page
from tests.support import banks


def economy(source, **columns):
    tables = {name: getattr(source, name) for name in ("trading_book", "curve")}
    return knockon.System(source.agents.with_columns(**columns), source.exposures, **tables)


def having(ids, value, otherwise):
    return pl.when(pl.col("id").is_in(ids.split())).then(pl.lit(value)).otherwise(pl.lit(otherwise))


def labels(table, column="group", **where):
    rows = table.filter(**where) if where else table
    return set(rows[column].drop_nulls().str.replace(r"^Group \d+$", "hidden"))


@pytest.fixture(scope="module")
def one_giant(small_economy):
    """One bank shares its size with five firms."""
    return economy(small_economy, size=having("B01 F01 F02 F03 F04 F05", "giant", "modest"))


@pytest.mark.parametrize("command", ["monitor", "cycles", "topology", "correlated", "rates"])
def test_firms_do_not_count_towards_a_group_of_banks(one_giant, command):
    own = {"shift": "+10%"} if command == "rates" else {}
    groups = getattr(knockon, command)(one_giant, by="size", date="last", **own).anonymised().groups.filter(by="size")
    assert labels(groups, layer="bank") == {"hidden", "modest"}
    assert labels(groups, layer="firm") == (set() if command in ("cycles", "correlated") else {"giant", "modest"})


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "command",
    [
        "rank --by size",
        "rank --by size --samples 2 --balance rest-of-world",
        "rank --only size=giant",
        "sweep --by size --steps 2",
        "reverse --by size --target 0.01",
        "compare --by size",
        "compare --average-by size",
        "marginal --default B02 --by size",
        "simulate --draws 200 --by size",
        "stress --shock size=giant:0.5",
        "changes --default size=giant",
        "monitor --joint size=giant",
    ],
)
def test_a_group_that_spans_layers_is_hidden_if_it_has_one_bank(one_giant, tmp_path, capsys, command):
    name, *flags = command.split()
    one_giant.save(data := tmp_path / "data")
    assert run([name, str(data), *flags, "--date", "last", "--anonymise", "--out", str(tmp_path / "out")]) == 0
    texts = {path.name: path.read_text(encoding="utf-8") for path in (tmp_path / "out").iterdir()}
    texts["the summary"] = capsys.readouterr().out
    assert [file for file, text in texts.items() if "giant" in text] == []
    assert "could not be drawn" not in texts["report.html"]
    assert "Group 1" in "".join(texts.values())
    assert ("modest" in "".join(texts.values())) == ("giant" not in command)


def test_crossed_columns_are_counted_together(small_economy):
    """Each size and each control has four banks or more, but only one bank is both giant and public."""
    size, control = having("B01 B02 B03 B04", "giant", "modest"), having("B04 B05 B06 B07", "public", "private")
    system = economy(small_economy, size=size, control=control)
    result = knockon.rates(system, shift=["+10%", "-10%"], by=["size+control", "size"]).anonymised()
    crossed = {"hidden", "giant, private", "modest, private", "modest, public"}
    for table in (result.groups, result.asymmetry, result.groups_over_dates):
        assert labels(table, layer="bank", by="size+control") == crossed
        assert labels(table, layer="bank", by="size") == {"giant", "modest"}
        assert labels(table, by="layer") == {"bank", "firm"}
    for table in (result.lenders, result.lenders_over_dates):
        assert labels(table, by="size+control") == crossed
        assert labels(table, "sector") == labels(system.agents, "sector")
    assert "giant, public" not in render_page(result)
    ranking = knockon.rank(system, by="sector", receivers=["size", "control"]).anonymised()
    assert labels(ranking.receivers, "receiver", layer="bank") == crossed


def test_a_value_of_another_column_does_not_count(small_economy):
    system = economy(small_economy, size=having("B01", "other", "modest"), control=pl.lit("other"))
    groups = knockon.monitor(system, by=["size", "control"]).anonymised().groups
    assert (labels(groups, by="size"), labels(groups, by="control")) == ({"hidden", "modest"}, {"other"})


def test_a_value_that_holds_a_comma_is_not_taken_for_two():
    system = banks(dict.fromkeys("abcdefg", 1), size=[*"xxxyyy", "x, y"])
    assert labels(knockon.rank(system, by="size").anonymised().scenarios, "scenario") == {"x", "y", "hidden"}


def test_members_are_counted_at_each_date(small_economy):
    first = pl.col("date") == pl.col("date").min()
    size = pl.when(first).then(having("B01", "giant", "modest")).otherwise(having("B01 B02 B03", "giant", "modest"))
    system = economy(small_economy, size=size)
    assert labels(knockon.rank(system, by="size").anonymised().scenarios, "scenario") == {"hidden", "modest"}
    last = knockon.rank(system, by="size", date="last").anonymised()
    assert labels(last.scenarios, "scenario") == {"giant", "modest"}


@pytest.mark.slow
def test_the_steps_of_a_study_hide_the_same_groups(small_economy):
    """Some steps take only the last date, at which the sector has enough firms."""
    first = pl.col("date") == pl.col("date").min()
    rare = (pl.col("id") == "F01") | (pl.col("id").is_in(["F02", "F03"]) & ~first)
    study = knockon.study(economy(small_economy, sector=pl.when(rare).then(pl.lit("Whaling")).otherwise("sector")))

    def naming(result):
        tables = ((step, table) for step, part in result.parts.items() for table in part.tables.values())
        return {step for step, table in tables if "Whaling" in table.write_csv()}

    assert {"sectors", "sweep", "determinants"} <= naming(study)
    assert naming(study.anonymised()) == set()


def test_only_those_who_take_part_are_counted():
    size = ["giant"] * 3 + ["modest"] * 3
    whole, short = (banks(dict.fromkeys("abcde", 1) | {"f": last}, size=size) for last in (1, 0))

    def shown(system, **options):
        return labels(knockon.rank(system, by="size", **options).anonymised().scenarios, "scenario")

    assert shown(whole) == {"giant", "modest"}
    assert shown(whole, only=["a", "size=modest"]) == {"hidden", "modest"}
    assert shown(short, insolvent="drop") == {"giant", "hidden"}


def test_a_layer_that_is_left_out_hides_nothing(one_giant):
    ranking = knockon.rank(one_giant, by="size", only="layer=firm").anonymised()
    assert labels(ranking.scenarios, "scenario") == {"giant", "modest"}
    result = knockon.rates(one_giant, shift="+10%", by="size", layers="bank", date="last").anonymised()
    assert labels(result.lenders, "sector") == labels(one_giant.agents, "sector")


@pytest.mark.parametrize(("large", "is_kept"), [(1, False), (2, False), (3, True), (4, False)])
def test_large_banks_are_set_against_the_rest_only_if_both_are_many(large, is_kept):
    size = ["large"] * large + ["small"] * (6 - large)
    system = banks(dict.fromkeys("abcdef", 1), ("a", "b", 2), ("b", "c", 2), size=size)
    result = knockon.monitor(system)
    hidden = result.anonymised()
    assert result.small_banks["large_banks"][0] == large
    assert (hidden.small_banks is not None, "Large banks" in " ".join(hidden.findings)) == (is_kept, is_kept)


def test_no_figure_is_given_between_two_small_groups(small_economy):
    sector = pl.when(id="F01").then(pl.lit("Whaling")).otherwise("sector")
    system = economy(small_economy, size=having("B01", "giant", "modest"), sector=sector, lei="x" + pl.col("id"))
    rates = knockon.rates(system, shift="+10%", by="size")
    assert rates.lenders.filter(sector="Whaling", group="giant").height
    assert (rates.anonymised().lenders, rates.anonymised().lenders_over_dates) == (None, None)
    for by in ("lei", "sector"):
        assert knockon.rank(system, by=by, receivers="size").anonymised().receivers is None
    many = knockon.rank(system, by="sector", receivers="layer")
    assert_frame_equal(
        many.anonymised().receivers.drop("scenario"), many.receivers.drop("scenario"), check_row_order=False
    )
