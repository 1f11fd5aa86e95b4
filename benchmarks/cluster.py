"""One single-threaded Dask worker against two, on this machine, and an estimate for more."""

import math
import pickle
import time
from functools import partial
from unittest import mock

import distributed
from polars.testing import assert_frame_equal

import knockon
from benchmarks.measure import show, timed
from benchmarks.register import register
from knockon.support.cluster import Cluster

GIGABIT = 125e6  # bytes a second
OPTIONS = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}


class Traffic:
    """What goes through `Cluster.map`. It is measured after the clock has stopped."""

    def __init__(self):
        self.shared, self.tasks, self.seconds, self._plain = [], [], 0.0, Cluster.map

    def map(self, cluster, function, shared, items):
        began = time.perf_counter()
        self.shared.append(shared)
        for item, result in zip(items, self._plain(cluster, function, shared, items), strict=True):
            self.tasks.append((item, result))
            self.seconds, began = self.seconds + (now := time.perf_counter()) - began, now
            yield result

    def sizes(self):
        """Bytes to each worker, and for all tasks both ways."""
        return [sum(len(pickle.dumps(each, 5)) for each in sent) for sent in (self.shared, self.tasks)]


def _on(workers, call, short):
    """The seconds, the result, the traffic, and the CPU of client and scheduler. A `short` job loads the kernels."""
    with (
        distributed.LocalCluster(n_workers=workers, memory_limit=0, **OPTIONS) as cluster,
        distributed.Client(cluster) as client,
    ):
        call(scheduler=client, threads=1, **short)
        traffic, before = Traffic(), time.process_time()
        with mock.patch.object(Cluster, "map", lambda *given: traffic.map(*given)):
            return *timed(partial(call, scheduler=client, threads=1), 1), traffic, time.process_time() - before


def _scaling(label, call, short, table):
    (one, alone, traffic, _), (two, paired, _, central) = (_on(workers, call, short) for workers in (1, 2))
    assert_frame_equal(alone.tables[table], paired.tables[table], check_exact=True)
    show(
        f"{label}: two workers against one", one / two, "times", at_least=1.7, detail=f"{two:.0f} s against {one:.0f} s"
    )
    serial, (to_each, for_tasks), tasks = one - traffic.seconds, traffic.sizes(), len(traffic.tasks)
    detail = f"{to_each / 1e6:.1f} MB to each worker, and {for_tasks / 1e6:.1f} MB for {tasks:,} tasks"
    show("  the serial part", serial, "s", detail=detail)
    show("  the CPU of client and scheduler, which no worker shares", central, "s")
    for workers in (16, 64):
        copies = 2 + 2 * math.ceil(math.log(workers, 3))  # by way of the scheduler, and then each holder to two more
        working = max(central, serial + traffic.seconds * math.ceil(tasks / workers) / tasks)
        slow, fast = (one / (working + (copies * to_each + for_tasks) / (speed * GIGABIT)) for speed in (1, 10))
        show(f"  an estimate for {workers} workers, at 10 Gbit/s", fast, "times", detail=f"{slow:.1f} at 1 Gbit/s")


def run():
    simulate = partial(knockon.simulate, register(deposits=1 / 3, add="pd"), draws=10_000)
    _scaling("simulate, 10,000 draws", simulate, {"draws": 500}, "draws")
    banks = knockon.generate(banks=200, firms=0, dates=1)
    _scaling("rank --samples 2000, 200 banks", partial(knockon.rank, banks, samples=2000), {"samples": 20}, "samples")
