"""`run.json` names the commit of Knockon that wrote it, and never another project's."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

import knockon
from knockon.support.origin import ARCHIVED, STAMP, origin
from tests.support import bank_and_firm, skip_or_fail

ROOT = Path(__file__).parents[1]
UNKNOWN = (None, None)


def git(folder, *words):
    if shutil.which("git") is None:
        skip_or_fail("there is no git on the PATH")
    own = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    own |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    command = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.org", *words]
    return subprocess.run(command, cwd=folder, env=own, check=True, capture_output=True, text=True).stdout.strip()


def committed(folder):
    for words in (["init"], ["add", "."], ["commit", "--allow-empty", "-m", folder.name]):
        git(folder, *words)
    return git(folder, "rev-parse", "HEAD")


def project(root, name="knockon"):
    (package := root / "src" / "knockon").mkdir(parents=True)
    (package / "__init__.py").touch()
    (root / "pyproject.toml").write_text(f'[project]\nname = "{name}"\n')
    (root / ARCHIVED).write_text("$Format:%H$\n")
    shutil.copy(ROOT / ".gitattributes", root)
    return package


def found(package):
    return tuple(origin.__wrapped__(package).values())


def unpacked_archive(repository, folder):
    git(repository, "archive", "--output", f"{folder}.zip", "HEAD")
    shutil.unpack_archive(f"{folder}.zip", folder)
    return folder


def test_the_record_has_the_version_and_the_commit(tmp_path):
    knockon.rank(bank_and_firm()).anonymised().save(tmp_path, report=False)
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["knockon_version"] == knockon.__version__ == "0.2.0"
    assert {key: record[key] for key in ("knockon_commit", "knockon_modified")} == origin()


def test_a_checkout_says_whether_its_code_is_modified(tmp_path):
    package = project(tmp_path)
    commit = committed(tmp_path)
    (tmp_path / "results.csv").touch()
    assert found(package) == (commit, False)
    (package / "new.py").touch()
    assert found(package) == (commit, True)
    (package / "new.py").replace(package / "__init__.py")
    (package / "__init__.py").write_text("changed = True")
    assert found(package) == (commit, True)


def test_an_archive_and_a_built_package_keep_their_commit_inside_another_repository(tmp_path):
    project(tmp_path / "own")
    commit = committed(tmp_path / "own")
    copy = unpacked_archive(tmp_path / "own", tmp_path / "copy")
    (installed := copy / "site-packages" / "knockon").mkdir(parents=True)
    (installed / STAMP).write_text(json.dumps({"knockon_commit": commit, "knockon_modified": True}))
    assert committed(copy) != commit
    assert (found(copy / "src" / "knockon"), found(installed)) == ((commit, None), (commit, True))


def test_another_repositorys_commit_is_never_taken(tmp_path, monkeypatch):
    theirs, own = tmp_path / "theirs", tmp_path / "own"
    pasted, vendored, package = project(theirs, "their-models"), project(theirs / "vendor"), project(own)
    (theirs / ".gitattributes").write_text(f"/{ARCHIVED} export-subst\n")
    (installed := theirs / "site-packages" / "knockon").mkdir(parents=True)
    committed(theirs)
    commit, copy = committed(own), unpacked_archive(theirs, tmp_path / "copy")
    others = (pasted, vendored, installed, copy / "src" / "knockon", copy / "vendor" / "src" / "knockon")
    assert [found(each) for each in others] == [UNKNOWN] * 5
    (theirs / "vendor" / ".git").mkdir()  # which is no repository, so git would look further up
    monkeypatch.setenv("GIT_DIR", str(theirs / ".git"))
    assert (found(vendored), found(package)) == (UNKNOWN, (commit, False))


@pytest.mark.parametrize("stamp", ["", "[]", "{}"])
def test_a_damaged_stamp_and_no_git_stop_nothing(tmp_path, monkeypatch, stamp):
    package = project(tmp_path)
    committed(tmp_path)
    (package / STAMP).write_text(stamp)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert found(package) == UNKNOWN
