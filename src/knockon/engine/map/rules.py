"""Passing rules: the share of a default that an agent's creditors bear, as a function g of its stress."""

from dataclasses import dataclass

import numpy as np

from knockon.engine.core.kernel import TIE, Floats, Ints, Mask


class Rule:
    """A new rule needs only `share`. The other two methods make it faster.

    `agents` says whose each stress is, for a rule with a figure of each agent's own. It broadcasts against `stress`.
    """

    def share(self, stress: Floats, agents: Ints) -> Floats:
        """g, for stress from 0 to 1. It must start at 0, never fall, and stay at or below 1."""
        raise NotImplementedError

    def slope(self, stress: Floats, agents: Ints) -> Floats:
        """Of a line that meets g here, and is nowhere above it at higher stress. For a convex g, its tangent."""
        return np.zeros(stress.shape)

    def is_linear(self, agents: Ints) -> Mask:
        """Who has g(s) = s. Such firms can be eliminated."""
        return np.zeros(agents.shape, np.bool_)

    def passed_on(self, stress: Floats, agents: Ints) -> Floats:
        """For any stress. Income is not passed on, and a default always is, in full."""
        return np.where(stress >= 1 - TIE, 1.0, self.share(np.clip(stress, 0.0, 1.0), agents))


class Differential(Rule):
    """g(s) = s."""

    def share(self, stress: Floats, agents: Ints) -> Floats:
        return stress

    def slope(self, stress: Floats, agents: Ints) -> Floats:
        return np.ones(stress.shape)

    def is_linear(self, agents: Ints) -> Mask:
        return np.ones(agents.shape, np.bool_)


class Threshold(Rule):
    """Nothing is passed on short of default."""

    def share(self, stress: Floats, agents: Ints) -> Floats:
        return np.zeros(stress.shape)


@dataclass(frozen=True)
class NonLinear(Rule):
    """g(s) = s · e^(a(s − 1))."""

    steepness: float  # a

    def share(self, stress: Floats, agents: Ints) -> Floats:
        return stress * np.exp(self.steepness * (stress - 1))

    def slope(self, stress: Floats, agents: Ints) -> Floats:
        return (1 + self.steepness * stress) * np.exp(self.steepness * (stress - 1))


class SingleHit(Rule):
    """Each agent passes on the first stress that it has, and no more.

    That depends on the order of the hits, so it is no map of stress alone. `share` holds for the first round, and only
    `one/rounds` can run the rest.
    """

    def share(self, stress: Floats, agents: Ints) -> Floats:
        return stress
