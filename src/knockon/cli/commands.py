"""The commands, and the options of each. Every analysis is the library function of the same name."""

from knockon.cli.app import analysis, data_maker
from knockon.cli.options import MODEL, SELECTION, SHOCKS, option

analysis("check", "What was read, what is odd, and is the system stable?", MODEL)
analysis("stress", "Who is hurt by this shock?", SHOCKS, MODEL)
analysis(
    "rank",
    "Whose default hurts most?",
    SELECTION,
    {"receivers": option(str, "Also split each risk by this column of those who bear it.", "COLUMN")},
    MODEL,
)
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
