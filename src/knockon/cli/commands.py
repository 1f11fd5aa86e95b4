"""The commands, and the options of each. Every analysis is the library function of the same name."""

from pathlib import Path
from typing import Annotated

import typer

from knockon.cli.app import analysis, data_maker
from knockon.cli.options import (
    AVERAGES,
    BALANCES,
    CONTAGION,
    DATA,
    MODEL,
    RECIPE,
    SAMPLES,
    SELECTION,
    SHOCKS,
    option,
    some,
    switch,
)

_DATE = some(BALANCES, "date")
_CONTINUOUS = switch("continuous", "Count every exposure as a share of the buffer, not only those that reach it.")

analysis("study", "Everything that this data supports, in one report.", MODEL)
analysis("check", "What was read, what is odd, and is the system stable?", MODEL)
analysis(
    "stress",
    "Who is hurt by this shock?",
    {"explain": option(str, "Trace the strongest chains from the shock to this agent.", "ID")},
    SHOCKS,
    MODEL,
    SAMPLES,
)
analysis(
    "rank",
    "Whose default hurts most?",
    SELECTION,
    {"receivers": option(list[str], "Also split each risk by this column of those who bear it.", "COLUMN")},
    MODEL,
    SAMPLES,
)
analysis(
    "compare",
    "How much does the model matter?",
    {"models": option(list[str], "The first is the base. Default: one-way,feedback.", "A,B")},
    SELECTION,
    {"average_by": option(str, "Also find the gaps within each value of this column.", "COLUMN")},
    CONTAGION,
)
analysis(
    "sweep",
    "Where are the tipping points?",
    {
        "by": option(str, "Shock groups that share a value in this column. Default: sector.", "COLUMN"),
        "only": option(list[str], "Shock only these: an id, COLUMN=VALUE or all. Repeatable.", "WHO"),
        "steps": option(int, "Steps of the grid from 0 to 1. Default: 100.", "N"),
    },
    MODEL,
)
analysis(
    "determinants",
    "Why is a sector risky?",
    {"by": option(str, "The firms' column. Default: sector.", "COLUMN")},
    _CONTINUOUS,
    MODEL,
)
analysis(
    "rates",
    "What does a rate move do?",
    {
        "shift": option(
            list[str],
            "+10% is relative and +100bp absolute. Shapes: short:SIZE, level:SIZE, slope:SIZE, curvature:SIZE, "
            "steepener:S,L, flattener:S,L and basel:P,S,L. Repeatable.",
            "SHIFT",
        ),
        "rate": option(str, "One rate for all maturities, such as 14.25%. Default: the curve table.", "RATE"),
        "stressed_curve": option(Path, "Your own stressed curve, with the columns maturity and rate.", "FILE"),
        "by": option(list[str], "Split risk by this column. Default: control, size, segment and sector.", "COLUMN"),
    },
    switch("sweep", "Add the relative shifts from -90% to +100%."),
    MODEL,
)
analysis(
    "monitor",
    "Who receives and spreads defaults?",
    _CONTINUOUS,
    AVERAGES,
    {"joint": option(list[str], "Also find this group's diffusion, as one agent. Repeatable.", "WHO")},
    switch("no_cds", "Leave credit default swaps out."),
    BALANCES,
)
analysis("topology", "What shape has the network?", AVERAGES, _DATE)
analysis(
    "correlated",
    "Do shared borrowers make banks more dangerous?",
    {
        "strategy": option(
            list[str],
            "connected-firms, indebted-firms, connected-banks, dominant-banks, "
            "core-banks or periphery-banks. Default: all.",
            "NAME",
        ),
        "target": option(float, "The share of short-term loans that defaults. Default: 0.15.", "SHARE"),
    },
    AVERAGES,
    some(MODEL, *(name for name in MODEL if name != "layers")),
)
analysis(
    "cycles",
    "Does the original DebtRank understate?",
    {"system": Annotated[Path | None, typer.Argument(metavar="DATA", help="The data, unless you give --experiment.")]},
    AVERAGES,
    switch("experiment", "Measure the gap on synthetic random networks instead."),
    switch("full", "Run the experiment at the paper's size, which takes minutes."),
    {
        "networks": option(int, "The experiment's networks for each point.", "N"),
        "seed": option(int, "Default: 0.", "N"),
    },
    some(MODEL, "recovery", "value", "cap_vulnerability"),
    BALANCES,
    required={},
)
analysis(
    "marginal",
    "Which exposure or buffer matters most, for this shock?",
    {
        "by": option(str, "The borrowers' column for risk weights. Default: sector.", "COLUMN"),
        "cut": option(float, "The share of an exposure that a cut removes. Default: 1.", "SHARE"),
    },
    SHOCKS,
    MODEL,
)
analysis(
    "capital",
    "Where does capital do most good?",
    {
        "budget": option(float, "The capital to share out.", "AMOUNT"),
        "target": option(float, "Find the least capital that brings systemic risk down to this.", "RISK"),
        **switch("stabilise", "Find the least capital that brings the spectral radius under 1."),
        "to": option(list[str], "Who may receive. Default: layer=bank.", "WHO"),
    },
    SHOCKS,
    MODEL,
)
analysis(
    "reverse",
    "What is the smallest shock that reaches this risk?",
    {
        "by": option(str, "Shock groups that share a value in this column. Default: sector, or else layer.", "COLUMN"),
        **some(SELECTION, "only"),
    },
    SHOCKS,
    MODEL,
    required={
        "system": DATA,
        "target": Annotated[float, typer.Option(help="The systemic risk to reach.", metavar="RISK")],
    },
)
data_maker("reconstruct", "Which exposures fit these totals?", RECIPE, _DATE, reads_data=True)
data_maker(
    "generate",
    "Make a synthetic economy.",
    {
        "banks": option(int, "Default: 123.", "N"),
        "firms": option(int, "Default: 391. For millions, also give --dates 1 --format parquet.", "N"),
        "sectors": option(int, "Default: 12.", "N"),
        "dates": option(int, "Quarters. Default: 14.", "N"),
        "deposits": option(float, "The share of firms that hold a bank deposit. Default: a third.", "SHARE"),
        "firm_links": option(float, "Firm-to-firm links for each firm, on average. Default: 0.", "N"),
        "radius": option(float, "The spectral radius under feedback; 1 or more is unstable. Default: 0.8.", "X"),
        "seed": option(int, "Default: 0.", "N"),
    },
)
analysis("demo", "Run study on a synthetic economy.", {"seed": option(int, "Default: 0.", "N")}, required={})
