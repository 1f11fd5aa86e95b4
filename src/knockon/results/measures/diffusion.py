"""Susceptibility and diffusion influence (Silva, Souza and Tabak 2017)."""

import numpy as np

from knockon.engine.core.kernel import Floats
from knockon.engine.shape.communicability import walks
from knockon.support.untyped import Sparse
from knockon.support.workers import Workers


def measures(edges: Sparse, importance: Floats, workers: Workers) -> dict[str, Floats]:
    found = walks(edges, importance, workers)
    incoming, outgoing = edges.sum(axis=0), edges.sum(axis=1)
    start, through = (np.divide(sums[0], outgoing, out=outgoing * 0, where=outgoing > 0) for sums in found[1:])
    return {
        "susceptibility": np.divide(found.received, incoming, out=incoming * 0, where=incoming > 0),
        "weighted_susceptibility": importance * found.received,
        "diffusion_start": start,
        "diffusion_intermediate": through,
        "diffusion": start + through,
        "weighted_diffusion_start": found.start[1],
        "weighted_diffusion_intermediate": found.through[1],
        "weighted_diffusion": found.start[1] + found.through[1],
        "remotely_vulnerable": (incoming > 0) @ edges > 0,
        "remotely_contagious": edges @ (outgoing > 0) > 0,
    }
