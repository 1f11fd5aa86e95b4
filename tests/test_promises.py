"""What a release offered and wrote still works."""

import runpy

# A released figure may differ only where it was wrong. Each key is the check's own line, and each value the reason.
CORRECTED = {}


def test_no_promise_is_broken(shared):
    broken = runpy.run_path(str(shared / "released" / "check.py"))["broken"]
    releases = [names.parent for names in (shared / "released").glob("*/names.json")]
    assert releases
    assert {f"{release.name}: {problem}" for release in releases for problem in broken(release)} == set(CORRECTED)
