"""The two pages for a committee."""

import io
import re
from dataclasses import replace

import polars as pl
import pytest
from pypdf import PdfReader

import knockon
from knockon.report.page import render_page
from knockon.report.parts import summary_of
from knockon.report.pdf import typeset
from knockon.results.measures.hardest_default import hardest
from tests.support import banks

NAMES = ["Сбербанк Україна", "Łódź Ærø Şığ Țară", '#read("x") *a* $b$ <c> @d \\ ]']
PAIR = {"a": 1, "b": 1}


def pages_of(content):
    return [" ".join(page.extract_text().split()) for page in PdfReader(io.BytesIO(content)).pages]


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
    assert sum(len(topic.charts) for topic in told.topics) == 4
    assert len(pages_of(typeset(replace(told, topics=[*told.topics, *told.topics[:4]]), 0))) == 2
    assert typeset(replace(told, topics=told.topics * 5), 0) is None


def test_it_follows_the_failure_that_hits_banks_hardest():
    """Systemic risk weighs by size, and so puts x first. But y takes 90 of the banks' 101."""
    sheets = {"id": ["big", "rich", "x", "y"], "layer": ["bank"] * 2 + ["firm"] * 2, "equity": [1, 100, 1, 1]}
    agents = pl.DataFrame(sheets).with_columns(total_assets=pl.Series([9000, 1000, 500, 500]))
    loans = pl.DataFrame({"creditor": ["big", "rich"], "debtor": ["x", "y"], "amount": [0.9, 90]})
    dates = pl.DataFrame({"date": ["2024-12-31", "2025-12-31"]})
    system = knockon.System(agents.join(dates, how="cross"), loans.join(dates, how="cross"))
    result = knockon.study(system, model="one-way")
    followed = [result.parts[name].options["default"] for name in ("stress", "hardest", "changes")]
    assert followed == [["id=x"], ["id=y"], ["id=y"]]
    assert re.search("failure of y takes the largest share of banks’ .* It would cost banks 90.00", result.findings[1])
    assert summary_of(result).key_figures[0][1] == "banks’ capital ratio, before and after y fails"
    assert "It would cost banks 90.00" in result.anonymised().findings[1]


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
    said = f"would lose {lost:.3f} in all, and that alone would take the whole buffer of 1 bank."
    assert knockon.study(system).findings[2].endswith(said)


@pytest.mark.parametrize(
    ("system", "said"),
    [
        (banks({"a": 1, "b": -1}), ["This covers 1 bank. It leaves out 1 bank whose buffer", "holds no exposures"]),
        (banks(PAIR, ("a", "b", 0.0), sector=["x", "y"]), ["holds no exposures"]),
        (
            banks(PAIR, ("a", "b", 2.0), ("b", "a", 2.0), sector=["x", "y"]),
            [
                "is unstable",
                "x sector takes the largest share (tied with 1 other) of other banks’ buffers",
                "1.000 of the loss lies past the buffers",
                "bring down the only one",
                "No way was",
                "passes on most stress at once is a (tied with 1 other). The most fragile",
                "tested, all leave",
            ],
        ),
        (
            banks(PAIR, ("a", "b", 0.5), layer=["fund", "fund"]),
            [
                "This covers 2 institutions",
                "cost other institutions 0.5000 on their loans to it and nothing",
            ],
        ),
    ],
)
def test_the_words_at_the_extremes(system, said):
    result = knockon.study(system)
    assert result.analyses.filter(status="failed").rows() == []
    assert [words for words in said if words not in " ".join(result.findings)] == []
    assert "could not be drawn" not in render_page(result)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, ["they recover nothing; withdrawn funding is a loss", "This is a severe case"]),
        (
            {"preset": "supervisory"},
            [
                "they recover 55%; a bank’s cut in credit is its borrower’s loss",
                "the preset supervisory, with an equity volatility of 30%",
            ],
        ),
    ],
)
def test_it_says_what_it_assumes(small_economy, options, said):
    told = " ".join(summary_of(knockon.study(small_economy, date="last", **options)).assumptions)
    assert [words for words in said if words not in told] == []
