"""The one list of public names, which is `knockon/__init__.pyi`. Editors read it too, so they need no second list."""

import ast
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


@cache
def public_names() -> dict[str, str]:
    """The module of each name, in the list's order."""
    statements = ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8")).body
    imports = [statement for statement in statements if isinstance(statement, ast.ImportFrom)]
    return {alias.name: str(statement.module) for statement in imports for alias in statement.names}


def analyses() -> dict[str, str]:
    return {name: module for name, module in public_names().items() if module.startswith("knockon.analyses.")}


def data_makers() -> dict[str, str]:
    return {name: module for name, module in public_names().items() if module.startswith("knockon.networks.")}
