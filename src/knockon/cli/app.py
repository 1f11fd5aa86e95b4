"""Turning a table of options into a command."""

from collections.abc import Callable, Mapping
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

import typer

from knockon.cli import actions
from knockon.cli.options import DATA, FORMAT, OUTPUT, SPEED
from knockon.support.version import __version__

app = typer.Typer(
    name="knockon",
    help="How a shock spreads between banks and firms, who matters most, and what to do about it.",
    epilog="To try it: knockon demo --out demo",
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # its tracebacks can show confidential values
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"knockon {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def register(
    name: str, help: str, action: Callable[..., None], required: Mapping[str, Any], *groups: Mapping[str, Any]
) -> None:
    def command(**options: Any) -> None:
        action(name, **{key: value for key, value in options.items() if value not in (None, [])})

    optional = {key: kind for group in groups for key, kind in group.items() if key not in required}
    parameters = [Parameter(key, Parameter.KEYWORD_ONLY, annotation=kind) for key, kind in required.items()]
    parameters += [
        Parameter(key, Parameter.KEYWORD_ONLY, annotation=kind, default=None) for key, kind in optional.items()
    ]
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {**required, **optional}
    app.command(name, help=help)(command)


def analysis(name: str, help: str, *groups: Mapping[str, Any], required: Mapping[str, Any] | None = None) -> None:
    register(name, help, actions.analyse, {"system": DATA} if required is None else required, *groups, OUTPUT, SPEED)


def data_maker(name: str, help: str, *groups: Mapping[str, Any], reads_data: bool = False) -> None:
    out = Annotated[Path, typer.Option(help="The data folder to write.", metavar="DIR", show_default=False)]
    register(name, help, actions.make_data, {**({"system": DATA} if reads_data else {}), "out": out}, *groups, FORMAT)
