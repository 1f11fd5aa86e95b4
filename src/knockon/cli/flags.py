"""An option, as the command line takes it."""

from inspect import Parameter
from pathlib import Path

import typer

from knockon.cli.declarations import Option
from knockon.support.validation import flag

_TYPES = {"one": str, "repeated": list[str], "switch": bool, "path": Path}
_DATA_HELP = "A folder of tables, a workbook, or a knockon.toml."
WHO_HELP = "WHO is an id, COLUMN=VALUE or all."


def as_parameter(option: Option) -> Parameter:
    """For Typer. What the user leaves out is None, so that the library's own default holds."""
    default, kind = ... if option.required else None, option.kind
    if kind is None:
        raise TypeError(f"The option {option.name} needs a type from support/kinds.py.")
    if kind.form == "argument":
        argument = typer.Argument(default, metavar=kind.metavar, help=option.help or _DATA_HELP, show_default=False)
        return Parameter(option.name, Parameter.KEYWORD_ONLY, default=argument, annotation=Path)
    if option.help is None:
        raise TypeError(f"The option {option.name} needs a line in its function's docstring.")
    sentences = [option.help.replace("`", "")]
    if option.default is not None:
        sentences.append(f"Default: {option.default}.")
    if kind.form == "repeated":
        sentences.append("Repeatable.")
    shown = typer.Option(
        default,
        flag(option.name),
        help=" ".join(sentences),
        metavar=None if kind.form == "switch" else kind.metavar or option.name.upper(),
        rich_help_panel=option.section,
        show_default=False,
    )
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=shown, annotation=_TYPES[kind.form])
