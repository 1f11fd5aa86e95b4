"""Kernels that are interpreted, as on a first run, give the digits that compiled ones do."""

from unittest import mock

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.engine.core.kernel import kernel
from knockon.support import interpreting
from knockon.support.interpreting import Kernel
from tests.test_combinations import CALLS, OPTIONS, cells, system  # noqa: F401


def interpreted(patience=1e9):
    """Whatever is in the cache, and however much each kernel has spent."""
    return mock.patch.multiple(interpreting, PATIENCE=patience, _LONG_JOB=1e9, _is_due=lambda _: False)


def usual_cells():
    for cell in cells():
        name, heading, works = cell.values
        if works:
            yield name, heading


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("name", "heading"), list(usual_cells()))
def test_every_table_is_the_same(system, name, heading):  # noqa: F811
    command, own = CALLS.get(name, (name, {}))
    options = {"date": "last", **OPTIONS.get(heading, {"model": heading.strip("`")}), **own}
    if command == "compare":
        options["models"] = [options.pop("model", "feedback"), "one-way"]
    compiled = getattr(knockon, command)(system, **options)
    with interpreted(), mock.patch.object(Kernel, "_interpret", autospec=True, side_effect=Kernel._interpret) as calls:
        plain = getattr(knockon, command)(system, **options)
    assert calls.called
    assert list(plain.tables) == list(compiled.tables)
    for table in set(plain.tables) - {"analyses"}:  # which has each step's seconds
        assert_frame_equal(plain.tables[table], compiled.tables[table], check_exact=True)


def count_up(counts, times):
    for _ in range(times):
        for place in range(len(counts)):
            counts[place] += 1
    return counts[0]


def test_a_slow_call_is_undone_and_compiled():
    counting, counts = kernel(count_up), np.zeros(3)
    with interpreted(patience=0.05):
        assert (counting(counts, 5), counting.compiled.signatures) == (5, [])
        assert (counting(counts, 10**8), len(counting.compiled.signatures)) == (10**8 + 5, 1)


def test_a_large_call_is_compiled_at_once():
    counting = kernel(count_up)
    with interpreted():
        assert counting(np.zeros(interpreting.MOST_NUMBERS + 1), 1) == 1
    assert len(counting.compiled.signatures) == 1
