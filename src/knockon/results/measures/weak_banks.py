"""What a scenario does to the banks that have no buffer. They bear losses like any other, and pass none on."""

from typing import NamedTuple

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Ints
from knockon.engine.one.history import Path
from knockon.models.applied import Applied
from knockon.models.network import Network
from knockon.results.measures.averages import identities
from knockon.results.measures.minimums import Levels
from knockon.results.measures.ratios import Losses, ratio_columns
from knockon.support.untyped import Sparse
from knockon.system.schema import BANK, FIRM


class WeakBanks(NamedTuple):
    """The banks that have no buffer, and what they have at stake. Matrices have a row for each bank."""

    places: Ints  # among the network's `unbuffered`
    known: pl.DataFrame
    levels: Levels
    hit_by: Sparse
    loans: Sparse  # its credit to those that are no banks
    held: Sparse | None  # under fire sales

    @staticmethod
    def of(network: Network) -> "WeakBanks | None":
        if (weak := network.unbuffered) is None:
            return None
        agents = weak.table.frame
        if len(places := np.flatnonzero((agents["layer"] != FIRM).to_numpy())) == 0:
            return None
        credit, held = weak.credit[places], None
        if network.model.fire_sales:
            held = network.held_by_unbuffered()[places]
            held = held if network.cheaper is None else held.multiply(1 - network.cheaper).tocsr()
        return WeakBanks(
            places,
            identities(agents)[places],
            Levels.of_unbuffered(network, weak).among(places),
            credit + weak.funding[places],
            credit.multiply(~network.inside(BANK)).tocsr(),
            held,
        )

    def losses(self, applied: Applied, row: int, passed_at_start: Sparse, path: Path | None) -> Losses:
        """In one of the scenarios. With no path, there is no contagion."""
        own: Floats = applied.apart[[row]].toarray()[0][self.places]
        loans = gross = (self.loans @ passed_at_start[[row]].T).toarray()[:, 0]
        if path is not None:
            gross = self.hit_by @ path.passed + (0.0 if self.held is None else self.held @ path.discounts)
            gross = np.where(path.status == "diverged", np.nan, gross)
        growth = applied.growth_in(row, apart=True)
        return Losses(own, loans, gross, None if growth is None else growth[self.places])

    def table(self, scenario: str, losses: Losses) -> pl.DataFrame:
        table = self.known.select(pl.lit(scenario).alias("scenario"), pl.all())
        denominator = pl.Series("denominator", self.levels.denominator, nan_to_null=True)
        return table.hstack(ratio_columns(self.levels, losses)).with_columns(denominator)
