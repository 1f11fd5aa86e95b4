"""Replies about one bank or firm. Each is a request of its own, so that the quick ones need not wait."""

import numpy as np

from knockon.models.catalogue import FUNDING
from knockon.models.choices import channels_of, has_slopes
from knockon.models.unbuffered import BLANK
from knockon.report.parts import labelled
from knockon.report.phrases import as_ratio, number, percent, plural
from knockon.results.measures.chains import chains_table
from knockon.support.untyped import Json, Row
from knockon.support.wording import counted
from knockon.support.workers import Workers
from knockon.system.schema import BANK
from knockon.whatif import one_agent
from knockon.whatif.one_agent import Listed
from knockon.whatif.question import Question
from knockon.whatif.scenario import listed_agents
from knockon.whatif.session import Session

_FOUND, _CHAINS = 12, 4


def search(session: Session, question: Question, workers: Workers) -> Json:
    found, count = session.directory(question).find(question.text, _FOUND)
    note = f"The first {found.height} of {count:,}." if count > found.height else "" if count else "Nobody matches."
    return {"rows": listed_agents(found), "note": note}


def agent(session: Session, question: Question, workers: Workers) -> Json:
    live = session.live_network(question, workers)
    if (weak := live.start.no_buffer) is not None and not (live.network.agents["id"] == question.id).any():
        for left_out in labelled(weak, "id").filter(id=question.id).rows(named=True):
            return _left_out(left_out, live.unit)
    network, row = live.network, one_agent.find_agent(live.network, question.id)
    cells = network.agents.row(row, named=True)
    ratio = live.capital.levels.capital[row] / live.capital.levels.denominator[row]
    facts = {
        "Id": cells["id"],
        "Kind": cells["layer"],
        "Sector": cells.get("sector"),
        "Total assets": cells.get("total_assets"),
        "Buffer": float(network.buffer[row]),
        "Capital ratio": None if np.isnan(ratio) else as_ratio(ratio),
        "Amounts in": live.unit,
    }
    sides = {}
    for side, as_creditor in (("debtors", True), ("creditors", False)):
        listed = one_agent.counterparties(network, row, as_creditor)
        rows = listed_agents(
            listed.rows, amount=list(map(number, listed.rows["amount"])), exact=list(map(repr, listed.rows["amount"]))
        )
        note = (
            f"{number(listed.total)} in all, {'from' if as_creditor else 'to'} {listed.found:,}." if rows else "None."
        )
        sides[side] = {"rows": rows, "note": note + _first(listed)}
    label = network.labels(np.array([row]))[0]
    return {
        "label": label,
        "can_stop": session.has_supplies and cells["layer"] != BANK,
        "facts": [(name, number(fact)) for name, fact in facts.items() if fact is not None],
        **sides,
    }


def _left_out(row: Row, unit: str | None) -> Json:
    """So that it can be given a loss, or the capital that brings it back."""
    facts = {
        "Id": row["id"],
        "Kind": row["layer"],
        "Buffer": "not known" if row["cause"] == BLANK else "none left",
        "Capital ratio": None if row["ratio"] is None else as_ratio(row["ratio"]),
        "Short by": row["shortfall"] or None,
        "Amounts in": unit,
    }
    sides = {"debtors": row["lent"], "creditors": row["owes"]}
    return {
        "label": row["label"],
        "facts": [(name, number(fact)) for name, fact in facts.items() if fact is not None],
        **{
            side: {"rows": [], "note": f"{number(total)} in all." if total else "None."}
            for side, total in sides.items()
        },
    }


def _first(listed: Listed) -> str:
    return f" The {listed.rows.height} largest are listed." if listed.found > listed.rows.height else ""


def rank(session: Session, question: Question, workers: Workers) -> Json:
    network = session.live_network(question, workers).network
    row = one_agent.find_agent(network, question.id)
    place = one_agent.place_of(network, session.risks(question, workers), row)
    halts = " In this and the two lists below, no firm is halted." * network.model.halt_defaulted
    if place.risk == 0:
        return {"note": f"Its default has no systemic risk.{halts}"}
    tie = f", tied with {counted(place.tied, 'other')}" if place.tied else ""
    layer = plural(network.layers[network.layer[row]])
    among = (
        f" Among {layer}, it is {place.rank_in_layer:,} of {place.in_layer:,}." if place.in_layer < network.size else ""
    )
    return {
        "note": f"Its default ranks {place.rank:,} of {network.size:,}{tie}, with a systemic risk of "
        f"{number(place.risk)}.{among}{halts}"
    }


def _harms(listed: Listed) -> list[Json]:
    rows = listed.rows
    shares = [percent(share) + (", fails" if failed else "") for share, failed in rows.select("share", "failed").rows()]
    return listed_agents(rows, amount=list(map(number, rows["loss"])), share=shares)


def victims(session: Session, question: Question, workers: Workers) -> Json:
    """With the chains to `target`, or else to the first."""
    live = session.live_network(question, workers)
    one_agent.find_agent(live.network, question.id)
    followed = live.default_of(question.id, workers)
    listed, model = one_agent.victims(followed), live.network.model
    if not listed.found:
        return {"rows": [], "note": "Its default would cost nobody else anything.", "chains": [], "to": ""}
    note = f"Its default would take {number(listed.total)} from the buffers of {counted(listed.found, 'other')}."
    if withdrawn := followed.channels().filter(side=FUNDING)["loss"].sum():
        note += f" Withdrawn funding, which this model counts as a loss, is {number(withdrawn)} of that."
    reply = {"rows": _harms(listed), "note": note + _first(listed), "chains": []}
    if not has_slopes(model) or channels_of(model):
        return reply | {"to": "Chains are traced for the differential models, at the limit, with no fire sales or run."}
    workers.stop_if_cancelled()
    target = question.target or listed.rows["id"][0]
    label = live.network.labels(np.array([one_agent.find_agent(live.network, target)]))[0]
    chains = [
        (percent(chain["share"][0]), chain["source_label"][0], chain.select("channel", "target_label").rows())
        for chain in chains_table(followed.network, target, followed.names, followed.paths).partition_by("chain")[
            :_CHAINS
        ]
    ]
    to = (
        f"The strongest chains to {label}, each with its share of that loss:"
        if chains
        else f"No chain leads to {label}."
    )
    return reply | {"chains": chains, "to": to}


def threats(session: Session, question: Question, workers: Workers) -> Json:
    network = session.live_network(question, workers).network
    listed = one_agent.threats(network, one_agent.find_agent(network, question.id), workers)
    note = "The single defaults that would cost it most, with any loss past its buffer."
    return {"rows": _harms(listed), "note": note if listed.found else "No single default would cost it anything."}
