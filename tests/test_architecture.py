"""Imports flow one way, and the public surface is what the manual says."""

import ast
from pathlib import Path

import knockon

SOURCE = Path(knockon.__file__).parent
LAYERS = ["support", "system", "files", "networks", "engine", "models", "running", "analyses", "report", "cli"]
# Showing and saving are the only calls back down.
CALLS_BACK = {("running/result.py", "report"), ("system/system.py", "files")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_folder_imports_only_from_those_above_it():
    backwards = set()
    for path in SOURCE.rglob("*.py"):
        name = path.relative_to(SOURCE).as_posix()
        allowed = LAYERS[: LAYERS.index(name.split("/")[0]) + 1] if "/" in name else []
        used = {module.split(".")[1] for module in imports(path) if module.startswith("knockon.")}
        backwards |= {
            (name, layer) for layer in used & set(LAYERS) - set(allowed) if name not in ("__init__.py", "__main__.py")
        }
    assert backwards == CALLS_BACK


def test_the_engine_knows_no_frames_names_or_files():
    used = {module for path in (SOURCE / "engine").rglob("*.py") for module in imports(path)}
    assert not [
        module for module in used if module.startswith(("polars", "pathlib", "knockon.system", "knockon.files"))
    ]


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in knockon.__all__ if not getattr(knockon, name) or f"`{name}" not in manual] == []
