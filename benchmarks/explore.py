"""The live page on a synthetic register with its deposits. Each time is of a whole request, as a browser makes it."""

import http.client
import json
from functools import partial
from urllib.parse import urlsplit

import numpy as np

import knockon
from benchmarks.measure import network_of, round_time, show, timed
from benchmarks.register import register
from benchmarks.scale import DEPOSITS
from knockon.report.phrases import number
from knockon.whatif.server import serving


def _ask(address, route, **question):
    connection = http.client.HTTPConnection(address.netloc)
    connection.request("POST", f"/{route}?{address.query}", json.dumps(question))
    reply = json.loads(connection.getresponse().read())
    connection.close()
    if "error" in reply:
        raise AssertionError(reply["error"])
    return reply


def run():
    system = register(deposits=DEPOSITS)
    matrix = network_of(system).vulnerability
    ranking = knockon.rank(system).scenarios
    by_sector = knockon.rank(system, by="sector").scenarios
    risks = dict(ranking.select("scenario", "systemic_risk").rows())
    risks |= {f"sector={sector}": risk for sector, risk in by_sector.select("scenario", "systemic_risk").rows()}
    singles = [*ranking["scenario"].head(10), *ranking["scenario"].sample(20, seed=0)]
    sectors = [f"sector={sector}" for sector in by_sector["scenario"]]
    with serving(system, None, {}) as (url, _):
        ask = partial(_ask, urlsplit(url))

        def slowest(label, target, route, questions, repeats=3):
            before = round_time(matrix)
            took, replies = zip(*(timed(partial(ask, route, **each), repeats) for each in questions), strict=True)
            step = min(before, round_time(matrix))
            detail = f"{1000 * max(took):.0f} ms; the median is {np.median(took) / step:.1f} rounds"
            show(f"{label}, the slowest of {len(took)}", max(took) / step, "rounds", target, detail=detail)
            return replies

        replies = slowest("a single default", 3, "scenario", [{"defaults": [id]} for id in singles])
        replies += slowest("a sector's default", 30, "scenario", [{"groups": [[who, 1]]} for who in sectors])
        for who, reply in zip([*singles, *sectors], replies, strict=True):
            if dict(reply["figures"])["Systemic risk"] != number(risks[who]):
                raise AssertionError(f"The page and rank differ for {who}.")
        slowest("a sector's loss of 20%", 30, "scenario", [{"groups": [[who, 0.2]]} for who in sectors])
        texts = ["s", "synthetic", "firm 12345", "F0999999", "bank 001", "nobody at all"]
        slowest("a search", 10, "search", [{"text": text} for text in texts])
        for route in ("agent", "rank", "victims", "threats"):
            slowest(f"the request {route}", None, route, [{"id": id} for id in (singles[0], singles[-1])], 1)
        slowest("the rounds", None, "rounds", [{"defaults": singles[:1]}, {"groups": [[sectors[0], 1]]}], 1)
        changed = [{"defaults": singles[:1], "recovery": 0.4}, {"defaults": singles[:1], "capital": [[singles[1], 9]]}]
        slowest("another recovery, or more capital", None, "scenario", changed, 1)
