"""The two pages for a committee."""

import io
import re
from dataclasses import replace

import polars as pl
import pytest
from pypdf import PdfReader
from scipy.stats import norm

import knockon
from knockon.report.page import render_page
from knockon.report.parts import summary_of
from knockon.report.pdf import typeset
from knockon.report.phrases import rounded
from knockon.results.measures.hardest_default import hardest
from tests.analyses.test_rates_in_scenarios import economy, rows
from tests.support import banks

NAMES = ["Сбербанк Україна", "Łódź Ærø Şığ Țară", '#read("x") *a* $b$ <c> @d \\ ]']
PAIR = {"a": 1, "b": 1}


def words_of(result):
    return " ".join(result.findings)


def pages_of(content):
    return [" ".join(page.extract_text().split()) for page in PdfReader(io.BytesIO(content)).pages]


@pytest.mark.slow
def test_names_show_and_stay_text_on_two_pages(tmp_path):
    loans = [("a", "b", 3), ("b", "c", 2), ("c", "a", 1), ("d", "a", 4)]
    system = banks(dict.fromkeys("abcd", 10), *loans, name=[*NAMES, "Long\n" * 500], equity=10, total_assets=100)
    result = knockon.study(system, unit="EUR million")
    result.save(tmp_path)
    pages = pages_of(content := (tmp_path / "brief.pdf").read_bytes())
    assert len(pages) <= 2
    assert [name for name in NAMES if name not in " ".join(pages)] == []
    assert not re.search("(?i)agent|layer|spectral", " ".join(pages))
    fonts = PdfReader(io.BytesIO(content)).pages[0]["/Resources"]["/Font"].values()
    assert all("Libertinus" in font.get_object()["/BaseFont"] for font in fonts)  # so none from this machine is needed
    told = summary_of(result)
    assert all(topic.heading in pages[0] for topic in told.topics[:2])
    assert len(pages_of(typeset(replace(told, topics=told.topics * 2), 0))) == 2
    assert typeset(replace(told, topics=told.topics * 6), 0) is None


def test_the_released_parts_follow_the_failure_that_hits_banks_hardest():
    """Systemic risk weighs by size, and so puts x first. But y takes 90 of the banks' 101."""
    sheets = {"id": ["big", "rich", "x", "y"], "layer": ["bank"] * 2 + ["firm"] * 2, "equity": [1, 100, 1, 1]}
    agents = pl.DataFrame(sheets).with_columns(total_assets=pl.Series([9000, 1000, 500, 500]))
    loans = pl.DataFrame({"creditor": ["big", "rich"], "debtor": ["x", "y"], "amount": [0.9, 90]})
    dates = pl.DataFrame({"date": ["2024-12-31", "2025-12-31"]})
    system = knockon.System(agents.join(dates, how="cross"), loans.join(dates, how="cross"))
    result = knockon.study(system, model="one-way")
    followed = [result.parts[name].options["default"] for name in ("stress", "hardest", "changes")]
    assert followed == [["id=x"], ["id=y"], ["id=y"]]
    assert "banks lose 9.09 on loans" in words_of(result)
    assert "banks lose 9.09 on loans" in words_of(result.anonymised())


def test_what_needs_banks_is_skipped_without_them(small_economy):
    result = knockon.study(small_economy, layers="firm", date="last")
    assert result.analyses.filter(status="failed").rows() == []


def test_the_loss_past_the_buffers_settles_a_tie():
    ranking = pl.DataFrame({"share": [0.9, 1, 1 - 1e-12, 1], "gross_loss": [9.0, 2, 3, 3]})
    assert (hardest(ranking), hardest(ranking.with_columns(share=0.0).reverse())) == (2, 0)


def test_a_rise_in_rates_is_told_without_exposures():
    book = {"agent": ["a", "b"], "maturity": ["1y", "1y"], "net_exposure": [1000, -100]}
    agents = {"id": ["a", "b"], "equity": [1, 1]}
    system = knockon.System(agents, trading_book=book, curve={"maturity": ["1y"], "rate": [0.1]})
    lost = -knockon.rates(system, shift="+10%").scenarios["book_gain"][0]
    said = f"would lose {lost:.3g} in all, and that alone would take the whole buffer of 1 bank."
    assert (
        knockon.study(system).findings[2].endswith(f"{said} Each amount in the trading book is priced as one payment.")
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("system", "said"),
    [
        (banks({"a": 1, "b": -1}), ["This covers 1 bank. It leaves out 1 bank whose buffer", "holds no exposures"]),
        (banks(PAIR, ("a", "b", 0.0), sector=["x", "y"]), ["holds no exposures"]),
        (
            banks(PAIR, ("a", "b", 2.0), ("b", "a", 2.0), sector=["x", "y"]),
            [
                "If a fails, other banks lose 0.9",
                "would hit the others hardest (tied with 1 other)",
                "There they lose 2, and every one fails. Under that model losses feed on themselves",
                "In only some of the 12 cases, 1 bank fails: b in 4",
            ],
        ),
        (
            banks(PAIR, ("a", "b", 0.5), layer=["broker", "broker"]),
            [
                "This covers 2 institutions",
                "other institutions lose 0.225 on loans, and nothing through contagion",
                "is nothing throughout",
            ],
        ),
    ],
)
def test_the_words_at_the_extremes(system, said):
    result = knockon.study(system)
    assert result.analyses.filter(status="failed").rows() == []
    assert [words for words in said if words not in " ".join(result.findings)] == []
    assert "could not be drawn" not in render_page(result)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"preset": "papers"}, ["they recover nothing; withdrawn funding is a loss", "This is a severe case"]),
        (
            {},
            [
                "they recover 55%; a bank’s cut in credit is its borrower’s loss",
                "the preset supervisory, with an equity volatility of 30%",
            ],
        ),
    ],
)
def test_it_says_what_it_assumes(options, said):
    told = knockon.study(economy(), **options).findings[-1]
    assert [words for words in said if words not in told] == []


@pytest.mark.parametrize(
    ("unit", "amount", "said"),
    [
        ("EUR million", 1_493_210, "EUR 1.49 trillion"),
        ("EUR million", 999_600, "EUR 1 trillion"),
        ("USD thousand", 610_561_994, "USD 611 billion"),
        ("€m", -0.04321, "−€43,200"),
        ("millions of euros", 12.34, "EUR 12.3 million"),
        ("billion", 0.5, "500 million"),
        ("bags of rice", 123_456, "123,000 bags of rice"),
        (None, 0.0123456, "0.0123"),
        (None, 0, "0"),
    ],
)
def test_amounts_are_rounded_as_a_person_would(unit, amount, said):
    assert rounded(unit, amount) == said


def lost_in(study):
    return study.parts["scenario"].years["scenario_loss"].to_list()


@pytest.mark.slow
def test_the_scenario_is_the_one_given_or_else_the_most_telling_that_the_data_allows():
    with_pd = economy(pd=[0.5, None, 0.02, 0.02, 0.02])
    table = rows((1, "A", 1.0), (2, "A", 2.0), columns="year who loss")
    own = knockon.System(
        with_pd.agents.drop("date", strict=False), with_pd.exposures.drop("date", strict=False), scenarios=table
    )
    assert lost_in(knockon.study(own)) == pytest.approx([1, 3])
    assert lost_in(knockon.study(own, scenarios=rows(("B", 4.0), columns="who loss"))) == pytest.approx([4])
    correlation = 0.24 - 0.12 * (1 - 2.718281828**-1)  # Basel's, for a pd of 2%
    rate = norm.cdf((norm.ppf(0.02) + correlation**0.5 * norm.ppf(0.99)) / (1 - correlation) ** 0.5)
    assert lost_in(bad_year := knockon.study(with_pd)) == pytest.approx([0.45 * 60 * rate])
    assert bad_year.anonymised().findings[0].startswith("In the worst year in 100, banks’ capital ratio falls")
    assert lost_in(knockon.study(economy())) == pytest.approx([0.45 * 60 * 0.1])
    assert knockon.study(with_pd, model="default-cascade").findings[0].startswith("If A fails, other banks’")
    with pytest.raises(knockon.DataError, match="a year is missing"):
        knockon.study(with_pd, scenarios=table.with_columns(year=2 * pl.col("year")))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("options", "stored", "preset", "recovery"),
    [
        ({"recovery": 0.2}, "", "supervisory", 0.2),
        ({}, "recovery = 0.0", "supervisory", 0),
        ({"model": "debtrank"}, "", "papers", 0),
        ({}, 'preset = "papers"', "papers", 0),
    ],
)
def test_it_has_the_assumptions_that_the_user_chose(tmp_path, options, stored, preset, recovery):
    economy().save(tmp_path)
    with (tmp_path / "knockon.toml").open("a") as settings:
        settings.write(f"\n[options]\n{stored}\n")
    parts = knockon.study(tmp_path, **options).parts
    for name in ("scenario", "range", "bank_failures", "with_cut"):
        assert (parts[name].options["preset"], parts[name].options["recovery"]) == (preset, recovery)
    assert (parts["rank"].options["preset"], "severe" in parts) == ("papers", preset == "supervisory")


@pytest.mark.slow
def test_no_figure_in_doubt_is_a_headline(tmp_path):
    totals = rows((1, "A", 1.0), (2, "A", 2.0), (3, "A", 3.0), columns="year who loss")
    knockon.study(economy(), scenarios=totals).save(tmp_path, report=False)
    told = summary_of(knockon.load_result(tmp_path))
    assert (told.headline, told.key_figures) == ("", [])
    assert told.alerts[0].startswith("Quote no figure from this brief until the data is checked. scenarios: loss rises")
    odd = economy(total_assets=[20.0, 200, 50, 50, 50])  # less than A has lent
    told = summary_of(knockon.study(odd, scenarios=rows(("B", 9.0), ("A", 0.1), columns="who loss")))
    assert told.key_figures
    assert told.topics[1].paragraphs[0].startswith("A is left out here, since the report has a warning about its")
    assert [bar.label for bar in told.topics[1].charts[0].bars] == ["B"]
    assert summary_of(knockon.study(odd)).alerts[0].startswith("Quote no figure")


def test_the_remedies_do_what_they_say():
    table = rows((1, "A", 9.0, 0.0), (1, "B", 9.0, 0.0), (2, "A", 1.0, 3.0), columns="year who loss income")
    study = knockon.study(economy(), scenarios=table)
    given = study.parts["with_capital"].options["add_capital"]
    assert study.parts["scenario"].troughs["breach"].to_list() == ["shock", "contagion"]
    assert knockon.project(economy(), scenarios=table, add_capital=given).troughs["breach"].count() == 0
    amounts = [float(text.partition(":")[2]) for text in given]
    assert 5 < sum(amounts) < study.parts["scenario"].years["shortfall"].max()  # since it also stops the contagion
    assert f"New capital of {sum(amounts):.3g} today" in words_of(study)


@pytest.mark.slow
def test_every_section_follows_the_worst_scenario():
    system = knockon.generate(banks=8, firms=20, sectors=2, dates=2, add="paths")
    parts = knockon.study(system, date="last").parts
    followed = {"range": "cases", "severe": "years", "scenario_changes": "changes", "with_cut": "years"}
    assert {name for part, table in followed.items() for name in parts[part].tables[table]["scenario"]} == {"severe"}
    last = parts["scenario"].years.row(-1, named=True)
    lost = last["scenario_loss"] - last["direct_loss"] + last["contagion_loss"]
    assert parts["scenario_changes"].changes["after"][0] == pytest.approx(lost)
