from polars.testing import assert_frame_equal

import knockon
from knockon.running import network_cache


def test_a_study_builds_its_network_once_and_each_part_is_as_if_run_alone(monkeypatch):
    system, built = knockon.generate(banks=6, firms=20, sectors=2, dates=1, radius=1.2), []
    real = network_cache.ready_network
    monkeypatch.setattr(network_cache, "ready_network", lambda *given: built.append(given[1]) or real(*given))
    parts = knockon.study(system).parts
    assert built.count(knockon.Model()) == 1
    for name, alone in (("rank", knockon.rank(system)), ("reverse", knockon.reverse(system, target=0.25))):
        assert_frame_equal(parts[name].scenarios, alone.scenarios)
        assert (parts[name].warnings, parts[name].notes) == (alone.warnings, alone.notes)
