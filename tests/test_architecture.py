"""Imports flow one way, and the public surface is what the manual says."""

import ast
from pathlib import Path

import pytest

import knockon
from knockon.support.catalogue import analyses

SOURCE = Path(knockon.__file__).parent
FOLDERS = [
    "support",
    "system",
    "files/folders",
    "files/formats",
    "files/tables",
    "files/queries",
    "files/settings",
    "files",
    "files/drafting",
    "files/writing",
    "networks",
    "engine",
    "engine/core",
    "engine/map",
    "engine/one",
    "engine/many",
    "engine/chance",
    "engine/decisions",
    "engine/shape",
    "engine/supply",
    "models",
    "results",
    "results/measures",
    "results/anonymising",
    "running",
    "scenarios",
    "analyses",
    "report",
    "report/brief",
    "report/views",
    "whatif",
    "cli",
]
WITH_HELPERS = ("analyses", "report/views")  # in which an analysis may have a folder of its own
# Showing, saving and anonymising are the only calls back down.
CALLS_BACK = {
    ("results/result.py", "report"),
    ("results/result.py", "results/anonymising"),
    ("system/system.py", "files/writing"),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def folders_used_by(path):
    for module in imports(path):
        if module.startswith("knockon."):
            inside = module.removeprefix("knockon.").replace(".", "/")
            # A public name, such as knockon.rank, is in no folder: it would hide which way the import goes.
            yield max((folder for folder in FOLDERS if f"{inside}/".startswith(f"{folder}/")), key=len)


def test_every_folder_has_its_place_and_the_root_holds_no_code():
    found = {path.parent.relative_to(SOURCE).as_posix() for path in SOURCE.rglob("*.py")}
    assert found - {f"{folder}/{name}" for folder in WITH_HELPERS for name in analyses()} == {".", *FOLDERS}
    assert {path.name for path in SOURCE.glob("*.py")} == {"__init__.py", "__main__.py"}


def test_a_folder_imports_only_from_those_above_it():
    backwards = {
        (f"{folder}/{path.name}", used)
        for place, folder in enumerate(FOLDERS)
        for path in (SOURCE / folder).glob("**/*.py" if folder in WITH_HELPERS else "*.py")
        for used in folders_used_by(path)
        if FOLDERS.index(used) > place
    }
    assert backwards == CALLS_BACK
    assert [name for name in imports(SOURCE / "results/result.py") if ".report" in name] == ["knockon.report.outputs"]


def test_the_engine_knows_no_frames_names_or_files():
    paths = list((SOURCE / "engine").rglob("*.py"))
    assert not [module for path in paths for module in imports(path) if module.startswith(("polars", "pathlib"))]
    assert {used.split("/")[0] for path in paths for used in folders_used_by(path)} == {"support", "engine"}


def test_analyses_holds_only_the_questions_and_none_imports_another():
    entries = {path.stem: path for path in (SOURCE / "analyses").glob("[a-z]*")}
    assert {f"knockon.analyses.{name}" for name in entries} == set(analyses().values())
    for name, entry in entries.items():
        modules = (
            [module for path in entry.glob("*.py") for module in imports(path)] if entry.is_dir() else imports(entry)
        )
        assert {module.split(".")[2] for module in modules if module.startswith("knockon.analyses.")} <= {name}


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in knockon.__all__ if not getattr(knockon, name) or f"`{name}" not in manual] == []


@pytest.mark.slow
def test_python_calls_no_kernel_that_it_has_no_way_into():
    """It would crash the interpreter."""

    def kind(node):
        return {each.id for each in getattr(node, "decorator_list", []) if isinstance(each, ast.Name)}

    inner, found = {"sub_kernel", "inner_kernel"}, []
    modules = {path: ast.parse(path.read_text(encoding="utf-8")).body for path in SOURCE.rglob("*.py")}
    hidden = {(path.stem, node.name) for path, body in modules.items() for node in body if kind(node) & inner}
    for path, body in modules.items():
        sources = {
            name.name: node.module.rpartition(".")[2]
            for node in body
            if isinstance(node, ast.ImportFrom)
            for name in node.names
        }
        found += [
            (path.name, name.id)
            for node in body
            if not kind(node) & {"kernel", *inner}
            for name in ast.walk(node)
            if isinstance(name, ast.Name)
            and isinstance(name.ctx, ast.Load)
            and (sources.get(name.id, path.stem), name.id) in hidden
        ]
    assert len(hidden) > 30
    assert found == []
