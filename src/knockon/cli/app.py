"""The commands. Each is the library function of the same name, with that function's options."""

from collections.abc import Callable, Sequence
from inspect import Signature
from typing import Annotated

import typer
from typer.core import TyperCommand, TyperGroup

from knockon.cli import actions
from knockon.cli.declarations import command_options, options_of, summary
from knockon.cli.flags import WHO_HELP, as_parameter
from knockon.cli.questions import OTHERS, QUESTIONS
from knockon.support.catalogue import analyses, data_makers, public_names
from knockon.support.untyped import ClickObject, Flags
from knockon.support.version import __version__

_Action = Callable[[str, Flags], None]

_SET_BY_THE_COMMAND = ("progress", "_check_length", "_cache", "_shocks")


class _Command(TyperCommand):
    def get_params(self, ctx: ClickObject) -> list[ClickObject]:
        return _with_bare_flags(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: ClickObject) -> list[ClickObject]:
        return _with_bare_flags(super().get_params(ctx))


def _with_bare_flags(options: list[ClickObject]) -> list[ClickObject]:
    """Some versions of Typer put <bool> after a flag that takes no value."""
    for option in options:
        if getattr(option, "is_flag", False):
            option.metavar = ""
    return options


def build_app(arguments: Sequence[str] = ()) -> typer.Typer:
    """Only a command that the arguments name gets its options, which keeps the start quick. With no arguments, as
    when a shell asks for completions, all do."""
    app = typer.Typer(
        name="knockon",
        cls=_Group,
        help="How a shock spreads between banks and firms, who matters most, and what to do about it.",
        epilog="To try it: knockon demo --out demo",
        no_args_is_help=True,
        pretty_exceptions_enable=False,  # its tracebacks can show confidential values
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_top)
    panels = {name: question for question, names in QUESTIONS.items() for name in names}
    for name in dict.fromkeys([*panels, *public_names()]):
        if (action := _action_of(name)) is None:
            continue
        module, panel = public_names()[name], panels.get(name, OTHERS)
        if arguments and name not in arguments:
            app.command(name, help=summary(module, name), rich_help_panel=panel)(lambda: None)
        else:
            _register(app, name, module, panel, *action)
    return app


def _action_of(name: str) -> tuple[_Action, type | None] | None:
    """If the name is a command: what it does, and the options that say where its output goes."""
    if name in analyses():
        return actions.analyse, actions.Output
    if name in data_makers():
        return actions.make_data, actions.DataOutput
    return (actions.OTHERS[name], None) if name in actions.OTHERS else None


def _register(app: typer.Typer, name: str, module: str, panel: str, action: _Action, output: type | None) -> None:
    def command(**values: object) -> None:
        action(name, {key: _as_unicode(value) for key, value in values.items() if value not in (None, [])})

    options = command_options(name) | (options_of(output.__module__, output.__name__) if output else {})
    shown = [option for key, option in options.items() if key not in _SET_BY_THE_COMMAND]
    shown.sort(key=lambda option: option.section not in (None, "Shocks"))  # the question before the assumptions
    parameters = [as_parameter(option) for option in shown]
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    takes_who = any(option.kind is not None and option.kind.metavar == "WHO" for option in shown)
    epilog = WHO_HELP if takes_who else None
    app.command(name, cls=_Command, help=summary(module, name), epilog=epilog, rich_help_panel=panel)(command)


def _as_unicode(value: object) -> object:
    """A terminal that is not UTF-8 gives text that nothing can compare or save. A path must keep its bytes."""
    if isinstance(value, list):
        return list(map(_as_unicode, value))
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _print_version(asked: bool) -> None:
    if asked:
        print(f"knockon {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass
