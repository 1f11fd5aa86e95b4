"""An option, as the command line takes it."""

from inspect import Parameter
from pathlib import Path
from typing import NamedTuple

import typer

from knockon.cli.declarations import Option
from knockon.support.validation import flag


class _Reading(NamedTuple):
    kind: type
    metavar: str | None = None  # by default, the option's name


# By the names of `support/options.py`. An option of any other type is passed on as text.
_READINGS = {
    "bool": _Reading(bool),
    "int": _Reading(int, "N"),
    "float": _Reading(float, "X"),
    "Amount": _Reading(float, "AMOUNT"),
    "Share": _Reading(float, "SHARE"),
    "Risk": _Reading(float, "RISK"),
    "File": _Reading(Path, "FILE"),
    "Path": _Reading(Path, "DIR"),
    "Address": _Reading(str, "ADDRESS"),
    "Column": _Reading(str, "COLUMN"),
    "ShareOrColumn": _Reading(str, "SHARE|COLUMN"),
    "NumberOrColumn": _Reading(str, "X|COLUMN"),
    "Columns": _Reading(list[str], "COLUMN"),
    "Channels": _Reading(list[str], "CHANNEL"),
    "Texts": _Reading(list[str]),
    "Names": _Reading(list[str], "A,B"),
    "Levels": _Reading(list[str], "A,B"),
    "Who": _Reading(list[str], "WHO"),
    "Sized": _Reading(list[str], "WHO:SHARE"),
    "Amounts": _Reading(list[str], "WHO:AMOUNT"),
    "Pairs": _Reading(list[str], "CREDITOR:DEBTOR:AMOUNT"),
    "Prices": _Reading(list[str], "ASSET:SHARE"),
    "ByLayer": _Reading(list[str], "[LAYER=]COLUMN"),
    "Dates": _Reading(list[str], "DATE"),
}
_DATA_HELP = "A folder of tables, a workbook, or a knockon.toml."
WHO_HELP = "WHO is an id, COLUMN=VALUE or all."


def as_parameter(option: Option) -> Parameter:
    """For Typer. What the user leaves out is None, so that the library's own default holds."""
    default = ... if option.required else None
    if option.kinds[0] in ("Data", "Folder"):
        argument = typer.Argument(
            default, metavar=option.kinds[0].upper(), help=option.help or _DATA_HELP, show_default=False
        )
        return Parameter(option.name, Parameter.KEYWORD_ONLY, default=argument, annotation=Path)
    if option.help is None:
        raise TypeError(f"The option {option.name} needs a line in its function's docstring.")
    # A function that takes text reads it itself, and may understand more than a number's parser does, such as 12%.
    kinds = () if "str" in option.kinds else option.kinds
    reading = next((_READINGS[kind] for kind in kinds if kind in _READINGS), _Reading(str))
    sentences = [option.help.replace("`", "")]
    if option.default is not None:
        sentences.append(f"Default: {option.default}.")
    if reading.kind == list[str]:
        sentences.append("Repeatable.")
    shown = typer.Option(
        default,
        flag(option.name),
        help=" ".join(sentences),
        metavar=None if reading.kind is bool else reading.metavar or option.name.upper(),
        rich_help_panel=option.section,
        show_default=False,
    )
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=shown, annotation=reading.kind)
