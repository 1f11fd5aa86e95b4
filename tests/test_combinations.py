"""The manual's table of what goes with what is true."""

import re
from pathlib import Path

import polars as pl
import pytest

import knockon

MANUAL = (Path(__file__).parents[1] / "docs" / "commands.md").read_text(encoding="utf-8")
HEADINGS, _, *ROWS = (
    [cell.strip() for cell in line.split("|")[1:-1]]
    for line in re.search(r"^\| With \|.*?\n\n", MANUAL, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
)
OPTIONS = {"Differential": {"model": "debtrank"}, "`--fire-sales`": {"fire_sales": True}, "`--rounds`": {"rounds": 2}}
OPTIONS["`--equity-volatility`"] = {"model": "feedback", "equity_volatility": 0.3}
OPTIONS["`--run`"] = {"run": 0.3}
DEFAULT = {"default": "B1"}
CALLS = {
    "stress": ("stress", DEFAULT),
    "project": (
        "project",
        {
            "scenarios": [{"scenario": "s", "year": year, "who": "B1", "stress": 0.6} for year in (1, 2)],
            "preset": "papers",
        },
    ),
    "simulate": ("simulate", {"draws": 20}),
    "sweep": ("sweep", {"steps": 2}),
    "reverse": ("reverse", {"target": 0.2}),
    "changes": ("changes", DEFAULT | {"date": None}),
    "--fire-sales": ("stress", DEFAULT | {"fire_sales": True}),
    "--run": ("stress", {"run": 0.3}),
    "runs": ("runs", {"preset": "papers"}),
    "--rounds": ("stress", DEFAULT | {"rounds": 2}),
    "--equity-volatility": ("stress", DEFAULT | {"equity_volatility": 0.3}),
    "sensitivity": ("sensitivity", DEFAULT | {"vary": "buffer-scale=0.5", "preset": "papers"}),
    "marginal": ("marginal", DEFAULT),
    "capital": ("capital", DEFAULT | {"budget": 1}),
    "stress --explain": ("stress", DEFAULT | {"explain": "B2"}),
    "--shock": ("stress", {"shock": "B1:-0.1"}),
    "rates, gains": ("rates", {"shift": "-100bp"}),
    "rates": ("rates", {"shift": "+100bp"}),
}


def cells():
    for row in ROWS:
        for name in re.findall(r"`([^`]+)`", row[0]):
            name += ", gains" * ("a bank gains" in row[0])
            for heading, cell in zip(HEADINGS[1:], row[1:], strict=True):
                if cell and name != "explore":  # which tests/whatif tries with every model
                    marks = pytest.mark.slow if cell == "Yes" else ()
                    yield pytest.param(name, heading, cell == "Yes", marks=marks, id=f"{name} {heading}")


@pytest.fixture(scope="module")
def system():
    made = knockon.generate(banks=5, firms=12, sectors=2, dates=2, assets=2, add="all,runnable", suppliers=2, seed=2)
    book = made.trading_book.with_columns(pl.col("net_exposure").abs())
    tables = {name: getattr(made, name) for name in ("curve", "holdings", "assets", "supplies", "needs")}
    return knockon.System(made.agents, made.exposures, trading_book=book, **tables)


@pytest.mark.parametrize(("name", "heading", "works"), list(cells()))
def test_a_combination_works_or_is_refused(system, name, heading, works):
    command, own = CALLS.get(name, (name, {}))
    options = {"date": "last", **OPTIONS.get(heading, {"model": heading.strip("`")}), **own}
    if command == "compare":
        options["models"] = [options.pop("model", "feedback"), "one-way"]
    if not works:
        with pytest.raises(
            knockon.OptionError, match=r"does not work|does not apply|cannot|works (for|on)|do(es)? not follow"
        ):
            getattr(knockon, command)(system, **options)
        return
    result = getattr(knockon, command)(system, **options)
    assert result.findings
    assert command != "study" or "failed" not in result.analyses["status"]
