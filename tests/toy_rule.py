"""A whole new passing rule, in the one module that it takes. It is neither convex nor concave, and gives no slope."""

import numpy as np

from knockon.engine.map.rules import Rule
from knockon.models.rules import PassingRule


class Downgrades(Rule):
    def share(self, stress, agents):
        return 0.3 * np.minimum(2 * stress, 1.0) + 0.4 * (stress > 0.613)


DOWNGRADES = PassingRule(lambda _: Downgrades(), in_brief="Lenders lose as a borrower is downgraded")
