"""Options that several commands share. A command receives only those that the user gave."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(kind: Any, help: str, metavar: str | None = None, panel: str | None = None, flag: str | None = None) -> Any:
    names = [flag] if flag else []
    return Annotated[
        kind | None, typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)
    ]


def switch(name: str, help: str) -> dict[str, Any]:
    return {name: option(bool, help, flag="--" + name.replace("_", "-"))}


def some(group: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: group[name] for name in names}


DATA = Annotated[Path, typer.Argument(metavar="DATA", help="A folder of tables, a workbook, or a knockon.toml.")]

_MODEL, _SHOCKS, _OUTPUT, _SPEED = (
    "Model",
    "Shocks (WHO is an id, COLUMN=VALUE or all; all repeatable)",
    "Output",
    "Speed",
)

_ESTIMATE = "Networks from totals"

BALANCES = {
    "buffer": option(list[str], "The column that absorbs losses.", "[LAYER=]COLUMN", _MODEL),
    "buffer_scale": option(float, "Multiply every buffer by this.", "FACTOR", _MODEL),
    "insolvent": option(str, "Agents with no buffer: drop (default), fail or error.", "WHAT", _MODEL),
    "layers": option(list[str], "Use only these layers.", "A,B", _MODEL),
    "date": option(list[str], "Use only this date, or last. Repeatable.", "DATE", _MODEL),
}
CONTAGION = {
    "recovery": option(float, "The share of a claim that is recovered in default. Default: 0.", "SHARE", _MODEL),
    "rounds": option(int, "Stop after this many rounds, instead of at the limit.", "N", _MODEL),
    "value": option(list[str], "Weigh agents by a column, or by equal, claims or debts.", "[LAYER=]COLUMN", _MODEL),
    "cap_vulnerability": option(
        bool, "No one counterparty takes more than the whole buffer.", None, _MODEL, "--cap-vulnerability"
    ),
    "alpha": option(float, "The share of funding that a creditor in default withdraws.", "SHARE", _MODEL),
    "channel_on": option(list[str], "Add a channel, such as funding:bank:bank.", "CHANNEL", _MODEL),
    "channel_off": option(
        list[str], "Remove a channel: credit or funding, then creditor's and debtor's layer.", "CHANNEL", _MODEL
    ),
    "nonlinearity": option(float, "The steepness of debtrank-nonlinear. Default: 1.", "A", _MODEL),
    "external_recovery": option(
        float, "Under clearing, the share of outside assets that survives default.", "SHARE", _MODEL
    ),
    "network_recovery": option(float, "The same for what a failed agent receives.", "SHARE", _MODEL),
    **BALANCES,
}
MODEL = {
    "model": option(
        str,
        "feedback (the default, but for rates and correlated), one-way, liquidity, debtrank, debtrank-original, "
        "debtrank-nonlinear, default-cascade or clearing.",
        "NAME",
        _MODEL,
    ),
    **CONTAGION,
}
SHOCKS = {
    "default": option(list[str], "These agents default.", "WHO", _SHOCKS),
    "shock": option(list[str], "They lose this share of their buffer.", "WHO:SHARE", _SHOCKS),
    "asset_shock": option(list[str], "They lose this share of their assets outside the network.", "WHO:SHARE", _SHOCKS),
    "scenarios": option(Path, "A table with the columns scenario, who and stress.", "FILE", _SHOCKS),
}
SELECTION = {
    "by": option(str, "Default groups that share a value in this column, such as sector.", "COLUMN"),
    "only": option(list[str], "Default only these: an id, COLUMN=VALUE or all. Repeatable.", "WHO"),
}
AVERAGES = {"by": option(list[str], "Also average by this column, such as size. Repeatable.", "COLUMN")}
RECIPE = {
    "method": option(
        str, "max-entropy (the default of reconstruct), min-density, or fitness (that of --samples).", "NAME", _ESTIMATE
    ),
    "balance": option(
        str, "If the totals differ widely: scale-claims, scale-debts or rest-of-world.", "HOW", _ESTIMATE
    ),
    "density": option(float, "For fitness, the share of pairs that have a link. Default: 0.1.", "SHARE", _ESTIMATE),
    "seed": option(int, "Default: 0.", "N", _ESTIMATE),
}
SAMPLES = {"samples": option(int, "Give error bands over this many networks.", "N", _ESTIMATE), **RECIPE}
FORMAT = {"format": option(str, "csv (default), parquet or xlsx.", "FORMAT", _OUTPUT)}
OUTPUT = {
    "out": option(Path, "Write the tables, run.json and report.html to this folder.", "DIR", _OUTPUT),
    **FORMAT,
    "no_report": option(bool, "Skip report.html.", None, _OUTPUT, "--no-report"),
    "figures": option(str, "Also save each chart, as svg, png or pdf.", "FORMAT", _OUTPUT),
}
SPEED = {
    "threads": option(int, "Threads to use. Default: every core.", "N", _SPEED),
    "scheduler": option(str, "Spread the work over this Dask scheduler.", "ADDRESS", _SPEED),
}
