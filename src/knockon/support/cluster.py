"""Running tasks on Dask distributed."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Generic, TypeVar

from knockon.support.errors import ClusterError, OptionError
from knockon.support.extras import needs
from knockon.support.kinds import Address
from knockon.support.notices import LOG
from knockon.support.version import __version__

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_CONNECT_SECONDS = 10
_GRACE_SECONDS, _RESTART_SECONDS, _WAIT_FOR_WORKERS_SECONDS = 10, 60, 600
_BATCH_JOBS = {"SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"}
_ATTEMPTS = 3
_BUNDLE_SECONDS = 0.5  # Dask spends some 5 ms on each task, all on one machine
_MOST_IN_A_BUNDLE = 32  # in case the items that follow are slower, or their results larger


@dataclass(frozen=True)
class _Parcel(Generic[_Item]):
    """Keeps Dask from looking inside tuples, and from taking users' text for its own keys."""

    content: _Item


def _call(
    function: Callable[[_Shared, _Item], _Result],
    shared: _Parcel[_Shared],
    items: _Parcel[Sequence[_Item]],
    version: str,
) -> tuple[list[_Result], float]:
    """The results, and the seconds that each took."""
    _require_same("A worker", _version(), version)  # it may have joined since they were all asked
    began = time.perf_counter()
    results = [function(shared.content, item) for item in items.content]
    return results, (time.perf_counter() - began) / len(results)


def _bundle_size(seconds_each: float, left: int, threads: int) -> int:
    """Short items go together. Bundles shrink towards the end, so that the workers finish at the same time."""
    return max(1, min(int(_BUNDLE_SECONDS / max(seconds_each, 1e-6)), left // (2 * threads), _MOST_IN_A_BUNDLE))


def _version() -> str:
    from knockon.support.kernel_cache import engine_digest

    return f"{__version__} (engine {engine_digest()[:7]})"


def _require_same(who: str, theirs: str | None, ours: str) -> None:
    if theirs != ours:
        has = "lacks Knockon" if theirs is None else f"has Knockon {theirs}"
        raise ClusterError(f"{who} {has}, and this machine has {ours}. Install the same on all.")


class Cluster:
    def __init__(self, scheduler: "Address") -> None:
        """`scheduler` is an address, or a `distributed.Client` that stays the caller's to close."""
        try:
            import distributed
        except ImportError as error:
            raise OptionError(f"--scheduler needs Dask, in {needs('cluster')}") from error
        self._owned = not isinstance(scheduler, distributed.Client)
        if self._owned and not isinstance(scheduler, str):
            raise OptionError(f"scheduler is {scheduler!r}. Give an address or a distributed.Client.")
        try:
            if isinstance(scheduler, str):
                scheduler = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClusterError(
                f'No Dask scheduler answers at "{scheduler}" ({error}). Start one with "dask scheduler", '
                "and give the address that it prints."
            ) from error
        self.client = scheduler
        try:
            self._await_workers(_GRACE_SECONDS)
            self._compare_versions()
        except BaseException:
            self.close()
            raise

    def _await_workers(self, seconds: float) -> None:
        """In a batch job, or where the client's own cluster has asked for workers, they may be long in coming."""
        if self.threads:
            return
        own = self.client.cluster
        if getattr(own, "plan", None) or getattr(own, "_adaptive", None) or os.environ.keys() & _BATCH_JOBS:
            seconds = _WAIT_FOR_WORKERS_SECONDS
        LOG.warning("The scheduler has no workers. Waiting up to %d seconds for one.", seconds)
        try:
            self.client.wait_for_workers(1, timeout=seconds)
        except TimeoutError as error:
            raise ClusterError('The scheduler has no workers. Start some with "dask worker ADDRESS".') from error

    def _compare_versions(self) -> None:
        def installed() -> str | None:  # being local, it is sent whole, and so runs where Knockon is missing
            try:
                from knockon.support import cluster, version
            except ImportError:
                return None
            return getattr(cluster, "_version", lambda: version.__version__)()

        _require_same("The scheduler", self.client.run_on_scheduler(installed), _version())
        for address, theirs in self.client.run(installed).items():
            _require_same(f"The worker at {address}", theirs, _version())

    @property
    def threads(self) -> int:
        return sum(self.client.nthreads().values())

    def close(self) -> None:
        if self._owned:
            self.client.close(timeout=1)

    def map(
        self, function: Callable[[_Shared, _Item], _Result], shared: _Shared, items: Sequence[_Item]
    ) -> Iterator[_Result]:
        """Dask reruns the tasks of a worker that dies. If the last copy of `shared` dies too, it is sent again."""
        from distributed import KilledWorker

        done = 0
        for _ in range(_ATTEMPTS):
            try:
                for result in self._map_once(function, shared, items[done:]):
                    done += 1
                    yield result
            except (CancelledError, OSError):
                if self.client.status != "running":
                    break
            except ImportError as error:
                raise ClusterError(f"A worker that joined lacks Knockon or a library ({error}). Install it.") from error
            except KilledWorker as error:
                raise ClusterError(
                    "Each worker that took one of the tasks died. Give the workers more memory (--memory-limit), "
                    "and check that Knockon is installed on them."
                ) from error
            else:
                return
        raise ClusterError("The cluster kept losing its workers or its scheduler. See their logs.")

    def _map_once(
        self, function: Callable[[_Shared, _Item], _Result], shared: _Shared, items: Sequence[_Item]
    ) -> Iterator[_Result]:
        from distributed import Future

        client = self.client
        self._await_workers(_RESTART_SECONDS)
        [parcel] = client.scatter([_Parcel(shared)], broadcast=True, hash=False)
        pending: deque[Future[tuple[list[_Result], float]]] = deque()
        threads, sent, seconds_each = max(self.threads, 1), 0, _BUNDLE_SECONDS
        try:
            while pending or sent < len(items):
                while sent < len(items) and len(pending) <= 8 * threads:
                    bundle = items[sent : sent + _bundle_size(seconds_each, len(items) - sent, threads)]
                    pending.append(client.submit(_call, function, parcel, _Parcel(bundle), _version(), pure=False))
                    sent += len(bundle)
                results, seconds_each = pending.popleft().result()
                yield from results
        finally:
            for future in (*pending, parcel):
                future.release()
