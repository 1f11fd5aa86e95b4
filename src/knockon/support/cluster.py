"""Running tasks on Dask distributed."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Generic, TypeVar

from knockon.support.errors import ClusterError, OptionError
from knockon.support.options import Address
from knockon.support.version import __version__

_Shared = TypeVar("_Shared")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_CONNECT_SECONDS = 10
_WAIT_FOR_WORKERS_SECONDS = 600
_ATTEMPTS = 3


@dataclass(frozen=True)
class _Parcel(Generic[_Item]):
    """Keeps Dask from looking inside tuples, and from taking users' text for its own keys."""

    content: _Item


def _call(
    function: Callable[[_Shared, _Item], _Result], shared: _Parcel[_Shared], item: _Parcel[_Item], version: str
) -> _Result:
    if version != __version__:
        raise ClusterError(f"A worker has Knockon {__version__}, and this machine {version}. Install the same on all.")
    return function(shared.content, item.content)


class Cluster:
    def __init__(self, scheduler: "Address") -> None:
        """`scheduler` is an address, or a `distributed.Client` that stays the caller's to close."""
        try:
            import distributed
        except ImportError as error:
            raise OptionError(
                '--scheduler needs Dask. Install the extra "cluster": pip install ".[cluster]" in Knockon\'s folder.'
            ) from error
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
        try:
            client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_SECONDS)
        except TimeoutError as error:
            raise ClusterError('The scheduler has no workers. Start some with "dask worker ADDRESS".') from error
        [parcel] = client.scatter([_Parcel(shared)], broadcast=True, hash=False)
        pending: deque[Future[_Result]] = deque()
        ahead = 8 * max(self.threads, 1)
        try:
            for item in items:
                pending.append(client.submit(_call, function, parcel, _Parcel(item), __version__, pure=False))
                if len(pending) > ahead:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in (*pending, parcel):
                future.release()
