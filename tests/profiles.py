"""How much a run tries. `make test PROFILE=full` chooses; docs/contributing.md describes each."""

import os

from hypothesis import settings

USUAL_CASES = 15
_FEWEST_IN_FULL = 50

PROFILE = os.environ.get("KNOCKON_TEST_PROFILE", "quick")
if PROFILE not in ("quick", "full", "thorough"):
    raise ValueError(f"There is no test profile {PROFILE!r}. Give quick, full or thorough.")


def case_count(quick):
    return {"quick": quick, "full": max(quick, _FEWEST_IN_FULL), "thorough": max(40 * quick, _FEWEST_IN_FULL)}[PROFILE]


def cases(quick):
    """For a property that takes another number of cases than is usual in the quick profile."""
    return settings(max_examples=case_count(quick))
