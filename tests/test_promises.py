"""What a release offered and wrote still works."""

import runpy

import pytest

import knockon

# A released figure may differ only where it was wrong. Each key is the check's own line, and each value the reason.
CORRECTED = {}


@pytest.mark.slow
def test_no_promise_is_broken(shared):
    broken = runpy.run_path(str(shared / "released" / "check.py"))["broken"]
    releases = [names.parent for names in (shared / "released").glob("*/names.json")]
    assert releases
    assert {f"{release.name}: {problem}" for release in releases for problem in broken(release)} == set(CORRECTED)


@pytest.mark.slow
def test_every_released_command_line_still_runs(shared):
    """With the test above, this is `check.py --commands`."""
    failed = runpy.run_path(str(shared / "released" / "check.py"))["failed_commands"]
    releases = [lines.parent for lines in (shared / "released").glob("*/commands.txt")]
    assert releases
    assert [f"{release.name}: {problem}" for release in releases for problem in failed(release)] == []


def test_a_released_result_still_makes_its_whole_report(shared, tmp_path):
    """It lacks the columns that were added since. The study has a part for every view."""
    for release in (shared / "released").glob("*/study"):
        knockon.load_result(release).save(tmp_path, "parquet")
        assert "could not be drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")
