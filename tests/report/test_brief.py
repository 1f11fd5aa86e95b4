"""The two pages for a committee."""

import io
import re
from dataclasses import replace

import pytest
from pypdf import PdfReader

import knockon
from knockon.report.page import render_page
from knockon.report.parts import summary_of
from knockon.report.pdf import typeset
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


@pytest.mark.parametrize(
    ("system", "said"),
    [
        (banks({"a": 1, "b": -1}), ["This covers 1 bank. It leaves out 1 bank whose buffer", "holds no exposures"]),
        (banks(PAIR, ("a", "b", 0.0), sector=["x", "y"]), ["holds no exposures"]),
        (
            banks(PAIR, ("a", "b", 2.0), ("b", "a", 2.0), sector=["x", "y"]),
            [
                "is unstable",
                "x sector spreads most stress (tied with 1 other)",
                "bring down 1 of the 2",
                "No way was",
                "passes on most stress at once is a (tied with 1 other). The most fragile",
                "tested, all leave",
            ],
        ),
        (
            banks(PAIR, ("a", "b", 0.5), layer=["fund", "fund"]),
            ["This covers 2 institutions", "cost institutions 0.5000 through contagion, and bring down none of them"],
        ),
    ],
)
def test_the_words_at_the_extremes(system, said):
    result = knockon.study(system)
    assert result.analyses.filter(status="failed").rows() == []
    assert [words for words in said if words not in " ".join(result.findings)] == []
    assert "could not be drawn" not in render_page(result)
