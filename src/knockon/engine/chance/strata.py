"""A sample that is stratified on how bad the year is, and estimates from it with their standard errors."""

from typing import NamedTuple

import numpy as np

from knockon.engine.core.kernel import Floats, Ints, Mask, floats

_MOST_STRATA, _FEWEST_EACH = 100, 50  # with fewer draws each, their variances are too rough for honest errors
_FOR_THE_TAIL = 0.4  # the share of draws that is spread evenly over the logarithm of the chance
_SAME = 1e-10


class Estimate(NamedTuple):
    value: float
    error: float


class Strata(NamedTuple):
    """The worst years come first."""

    edges: Floats  # the chance of a year that is worse
    stratum: Ints  # of each draw

    @staticmethod
    def of(draws: int, rarest: float) -> "Strata":
        """`rarest` is the chance of the tail that matters most."""
        count, scale = int(np.clip(draws // _FEWEST_EACH, 1, _MOST_STRATA)), rarest / 10
        chances = np.append(0.0, np.geomspace(scale / 100, 1, 4000))
        effort = (1 - _FOR_THE_TAIL) * chances + _FOR_THE_TAIL * np.log1p(chances / scale) / np.log1p(1 / scale)
        edges = np.interp(np.arange(count + 1) / count, effort / effort[-1], chances)
        return Strata(edges, np.arange(draws) * count // draws)

    @property
    def weights(self) -> Floats:
        """They add up to 1."""
        return (np.diff(self.edges) / np.bincount(self.stratum))[self.stratum]

    def mean(self, values: Floats) -> Estimate:
        sizes, chances = np.bincount(self.stratum), np.diff(self.edges)
        shifted = values - values[0]  # so that equal values have no error at all
        means = np.bincount(self.stratum, shifted) / sizes
        variances = np.bincount(self.stratum, (shifted - means[self.stratum]) ** 2) / (sizes - 1)
        return Estimate(
            float(values[0] + (chances * means).sum()), float(np.sqrt((chances**2 * variances / sizes).sum()))
        )

    def quantile(self, values: Floats, level: float) -> float:
        """The least value that is passed with a chance of at most 1 − level."""
        order = np.argsort(-values, kind="stable")
        place = int(np.searchsorted(self.weights[order].cumsum(), (1 - level) * (1 + 1e-12), "right"))
        return float(values[order[min(place, len(values) - 1)]])

    def value_at_risk(self, losses: Floats, level: float) -> Estimate:
        """Its error is by Woodruff's method: two errors of the tail's chance, read off the distribution."""
        value = self.quantile(losses, level)
        above, at = _sides(losses, value)
        high = self.quantile(losses, level + 2 * self.mean(floats(above)).error)
        low = self.quantile(losses, level - 2 * self.mean(floats(above | at)).error)
        return Estimate(value, max(high - value, value - low) / 2)

    def shortfall(self, losses: Floats, level: float) -> Estimate:
        value = self.quantile(losses, level)
        beyond = self.mean(np.maximum(losses - value, 0.0))
        return Estimate(value + beyond.value / (1 - level), beyond.error / (1 - level))

    def tail_weights(self, losses: Floats, level: float) -> Floats:
        """Those under which the mean is the expected shortfall. Draws that tie at its edge share what is left."""
        weights = self.weights
        above, at = _sides(losses, self.quantile(losses, level))
        left = max(1 - level - weights[above].sum(), 0.0)
        return weights * (above + at * left / weights[at].sum()) / (1 - level)

    def draws_in_tail(self, losses: Floats, level: float) -> float:
        """As many equal draws as would tell as much as those at or past the quantile do."""
        above, at = _sides(losses, self.quantile(losses, level))
        weights = self.weights[above | at]
        return float(weights.sum() ** 2 / (weights**2).sum())


def _sides(losses: Floats, value: float) -> tuple[Mask, Mask]:
    at = np.abs(losses - value) <= _SAME * abs(value)
    return (losses > value) & ~at, at
