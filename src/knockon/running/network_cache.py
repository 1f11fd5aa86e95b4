"""One network, built once for all the analyses of a study that use it."""

from collections.abc import Sequence

from knockon.models.building import ready_network
from knockon.models.model import Model
from knockon.models.network import Network
from knockon.system.snapshot import Snapshot


class NetworkCache:
    def __init__(self, snapshot: Snapshot, model: Model) -> None:
        self._snapshot, self._model = snapshot, model
        self._network: Network | None = None

    def network(self, snapshot: Snapshot, model: Model, layers: Sequence[str]) -> Network:
        if snapshot is not self._snapshot or model != self._model:
            return ready_network(snapshot, model, layers)
        if self._network is None:
            self._network = ready_network(snapshot, model, layers)
        return self._network.shared()
