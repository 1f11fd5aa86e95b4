"""A real scheduler and two worker processes, on loopback."""

import operator

import psutil
import pytest
from polars.testing import assert_frame_equal

import knockon
from knockon.support.cluster import Cluster, _bundle_size

distributed = pytest.importorskip("distributed")
OPTIONS = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **OPTIONS) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_dates_are_spread_by_address(client, small_economy):
    paths = knockon.generate(banks=6, firms=20, sectors=2, dates=1, add="paths")
    assert_frame_equal(knockon.project(paths, scheduler=client).banks, knockon.project(paths).banks)
    remote = knockon.stress(small_economy, default="B01", scheduler=client.scheduler.address)
    assert_frame_equal(remote.agents, knockon.stress(small_economy, default="B01").agents)
    assert "127.0.0.1" not in str(remote.options)


def test_blocks_of_draws_are_spread(client, small_economy):
    options = {"date": "last", "draws": 2000, "by": "sector"}
    remote, local = (knockon.simulate(small_economy, scheduler=where, **options) for where in (client, None))
    for name, table in local.tables.items():
        assert_frame_equal(remote.tables[name], table, check_exact=True)


def test_blocks_of_stoppages_are_spread(client, monkeypatch):
    system, sent, send = knockon.generate(banks=4, firms=4500, sectors=5, dates=1, suppliers=3), [], Cluster.map
    monkeypatch.setattr(Cluster, "map", lambda *given: sent.append(given[1].__name__) or send(*given))
    remote, local = (knockon.supply(system, scheduler=where).scenarios for where in (client, None))
    assert_frame_equal(remote, local, check_exact=True)
    assert {"_estimate_block", "_sweep_block"} <= set(sent)


def test_short_tasks_go_in_bundles_and_come_back_in_order(client, monkeypatch):
    real_submit, sent = client.submit, []
    monkeypatch.setattr(client, "submit", lambda *args, **options: sent.append(1) or real_submit(*args, **options))
    assert list(Cluster(client).map(operator.add, 5, range(1000))) == list(range(5, 1005))
    assert len(sent) < 200


def test_long_tasks_and_the_last_few_go_alone():
    assert [_bundle_size(seconds, 1000, 2) for seconds in (0.0, 0.1, 0.4, 60.0)] == [32, 5, 1, 1]
    assert [_bundle_size(0.0, left, 2) for left in (40, 7, 1)] == [10, 1, 1]


@pytest.mark.slow
def test_a_worker_killed_mid_run_changes_nothing(client, monkeypatch):
    system = knockon.generate(banks=20, firms=3500, dates=1, firm_links=1.5)
    victim = psutil.Process(next(iter(client.run(lambda: psutil.Process().pid).values())))
    real_map, real_scatter, sent, left_at_kill = Cluster.map, client.scatter, [], []

    def killing(self, function, shared, items):
        for done, result in enumerate(real_map(self, function, shared, items), 1):
            if len(items) > 20 and not left_at_kill:
                victim.kill()
                left_at_kill.append(len(items) - done)
            yield result

    monkeypatch.setattr(Cluster, "map", killing)
    monkeypatch.setattr("knockon.engine.many.lone._LINKED_BLOCK", 100)
    monkeypatch.setattr(client, "scatter", lambda *args, **options: sent.append(1) or real_scatter(*args, **options))
    remote = knockon.rank(system, scheduler=client).scenarios
    assert left_at_kill[0] > 20
    assert len(sent) <= 5  # once for each stage of the solver, and again if the only copy died; never once a block
    assert_frame_equal(remote, knockon.rank(system).scenarios, rel_tol=1e-12)


def test_a_worker_with_another_version_or_none_is_named_at_once(small_economy):
    changes = {
        "has Knockon 0.0.1": "import knockon.support.cluster as module; module._version = lambda: '0.0.1'",
        "lacks Knockon": "import sys; sys.modules['knockon.support'] = None",
    }
    with distributed.LocalCluster(n_workers=1, **OPTIONS) as cluster, distributed.Client(cluster) as client:
        for message, change in changes.items():
            client.run(exec, change, {})
            with pytest.raises(knockon.ClusterError, match=f"The worker at .* {message}"):
                knockon.rank(small_economy, scheduler=client)


def test_a_scheduler_with_no_workers(small_economy, monkeypatch, caplog):
    monkeypatch.setattr("knockon.support.cluster._GRACE_SECONDS", 0.1)
    with (
        distributed.LocalCluster(n_workers=0, **OPTIONS) as cluster,
        pytest.raises(knockon.ClusterError, match="has no workers"),
    ):
        knockon.rank(small_economy, scheduler=cluster.scheduler_address)
    assert "has no workers. Waiting" in caplog.text


def test_a_scheduler_that_is_no_address(small_economy):
    with pytest.raises(knockon.OptionError, match="Give an address"):
        knockon.rank(small_economy, scheduler=8786)
