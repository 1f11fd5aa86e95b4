"""What a function says of its own options: their names, types, defaults and help.

It is read from the source, and not imported. NumPy, Numba and polars take a second to load, and must see `--threads`
before they do. Help comes from the docstring's sections, in which "As for `other`." borrows that of a public name.
"""

import ast
import re
from dataclasses import dataclass, replace
from functools import cache

from knockon.support import kinds
from knockon.support.catalogue import PACKAGE, public_names
from knockon.support.kinds import Kind

_OWN_SECTIONS = ("Args", "Attributes")
_SECTION = re.compile(r"^(\w[\w ]*):\n((?: {4}.*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^ {4}(\w[\w, ]*): (.*(?:\n {8}.*)*)", re.MULTILINE)
_BORROWED = re.compile(r"As for `(\w+)`\.")


@dataclass(frozen=True)
class Option:
    name: str
    kind: Kind | None  # None for one that the command line does not take
    required: bool = False
    default: str | None = None  # as it is shown; None where there is nothing to show
    help: str | None = None
    section: str | None = None


def summary(module: str, name: str) -> str:
    """The docstring's first line. A pattern finds it far quicker than parsing would, which `--help` needs."""
    found = re.search(rf'^def {name}\(.*?"""(.*?)(\n|""")', _source(module), re.MULTILINE | re.DOTALL)
    if found is None:
        raise TypeError(f"{module} has no function {name} with a docstring.")
    return found[1]


@cache
def options_of(module: str, name: str) -> dict[str, Option]:
    """A function's parameters, with the keys of its `**options`; or a class's fields, with those of its bases."""
    module, node = _definition(module, name)
    if isinstance(node, ast.ClassDef):
        options = {
            field.target.id: _option(module, field.target.id, field.annotation, field.value)
            for field in node.body
            if isinstance(field, ast.AnnAssign) and isinstance(field.target, ast.Name)
        }
        groups = [ast.unparse(base) for base in node.bases if ast.unparse(base) != "TypedDict"]
    elif isinstance(node, ast.FunctionDef):
        given = node.args
        defaults = [*(None for _ in given.args[len(given.defaults) :]), *given.defaults, *given.kw_defaults]
        options = {
            parameter.arg: _option(module, parameter.arg, parameter.annotation, default)
            for parameter, default in zip([*given.args, *given.kwonlyargs], defaults, strict=True)
        }
        unpacked = given.kwarg and given.kwarg.annotation
        groups = [ast.unparse(unpacked.slice)] if isinstance(unpacked, ast.Subscript) else []
    else:
        raise TypeError(f"{module}.{name} is neither a function nor a class.")
    _add_help(options, ast.get_docstring(node) or "")
    for group in groups:
        options |= {key: replace(option, required=False) for key, option in options_of(module, group).items()}
    return options


def command_options(name: str) -> dict[str, Option]:
    """Those of a public function. Model options are as `Model` declares them, but for the module's own `DEFAULTS`."""
    module, of_model = public_names()[name], dict(options_of(public_names()["Model"], "Model"))
    of_model["model"] = replace(of_model.pop("name"), name="model")
    options = dict(options_of(module, name))
    for key, option in of_model.items():
        if key in options and options[key].help is None:
            options[key] = replace(option, section=option.section or "Model")
    if isinstance(own := _definitions(module).get("DEFAULTS"), ast.expr):
        for key, value in ast.literal_eval(own).items():
            options[key] = replace(options[key], default=_shown(value))
    return options


def _option(module: str, name: str, annotation: ast.expr | None, default: ast.expr | None) -> Option:
    kind = _kind(module, annotation)
    if default is None:
        return Option(name, kind, required=True)
    if isinstance(default, ast.Name) and isinstance(constant := _definition(module, default.id)[1], ast.expr):
        default = constant
    match default:
        case ast.BinOp(ast.Constant(int(above)), ast.Div(), ast.Constant(int(below))):  # a flag takes no fraction
            return Option(name, kind, default=_shown(above / below))
    try:
        return Option(name, kind, default=_shown(ast.literal_eval(default)))
    except ValueError:  # some other expression
        return Option(name, kind, default=ast.unparse(default))


def _kind(module: str, annotation: ast.AST | None) -> Kind | None:
    """The very object that Python finds in it, reached by following its name to `support/kinds.py`."""
    match annotation:
        case ast.BinOp(first) | ast.Subscript(ast.Name("Annotated"), ast.Tuple([_, first])):
            return _kind(module, first)
        case ast.Name("bool"):
            return kinds.SWITCH
        case ast.Name(name) if isinstance(found := _definitions(module).get(name), ast.ImportFrom):
            if found.module != kinds.__name__:
                return _kind(str(found.module), annotation)
            own = getattr(kinds, name)
            return own if isinstance(own, Kind) else kinds.declared(own)[1]
        case ast.Name(name):
            return _kind(module, _definitions(module).get(name))
    return None


def _shown(value: object) -> str | None:
    if value is None or value is False or value == ():
        return None
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    if value is True:
        return "on"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _add_help(options: dict[str, Option], docstring: str) -> None:
    for heading, entries in _SECTION.findall(docstring):
        section = None if heading in _OWN_SECTIONS else heading
        for names, text in _ENTRY.findall(entries):
            for name in names.split(", "):
                own = replace(options[name], help=" ".join(text.split()), section=section)
                if lender := _BORROWED.fullmatch(text):
                    other = options_of(public_names()[lender[1]], lender[1])[name]
                    own = replace(
                        own, help=other.help, section=section or other.section, default=own.default or other.default
                    )
                options[name] = own


def _definition(module: str, name: str) -> tuple[str, ast.AST]:
    """Where a name is defined, following imports, and how."""
    node = _definitions(module)[name]
    return _definition(str(node.module), name) if isinstance(node, ast.ImportFrom) else (module, node)


@cache
def _definitions(module: str) -> dict[str, ast.AST]:
    found: dict[str, ast.AST] = {}
    for statement in ast.parse(_source(module)).body:
        match statement:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                found[name] = statement
            case ast.ImportFrom(names=aliases):
                found |= {alias.name: statement for alias in aliases}
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                found[name] = value
    return found


def _source(module: str) -> str:
    path = PACKAGE.joinpath(*module.split(".")[1:])
    return (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text(encoding="utf-8")
