"""A model in two lines, with no term of art."""

from itertools import product

from knockon.models.buffers import Excess
from knockon.models.catalogue import FUNDING, MODELS
from knockon.models.channels import CHANNELS
from knockon.models.choices import channel_is_on, kind_in, model_of
from knockon.models.presets import SUPERVISORY
from knockon.models.rules import FUNDING_CASCADE
from knockon.report import supply
from knockon.report.assumptions import DENOMINATORS, counts_only_cuts_in_credit, is_severe
from knockon.report.brief.facts import Facts
from knockon.report.phrases import noun, short
from knockon.support.untyped import Json
from knockon.support.wording import counted

_OF_CHANNELS = ("preset", "channel_on", "channel_off")


def assumptions(facts: Facts) -> list[str]:
    options, kind = facts.options, kind_in(facts.options)
    assert kind is not None
    if not any(options["buffer"].values()):  # so only output can be lost
        return [supply.replacement(options), f"{supply.assumed(options, has_defaults=False)} This is no forecast."]
    clauses = [kind.rule.in_brief, _recovery(options)]
    if kind.rule is FUNDING_CASCADE:
        share = kind.usual_alpha if options["alpha"] is None else options["alpha"]
        clauses.append(
            f"one that fails withdraws {100 * (share or 0):.4g}% of its short-term lending, "
            "and borrowers sell assets at a loss to repay it"
        )
    if counts_only_cuts_in_credit(options):
        clauses.append("a bank’s cut in credit is its borrower’s loss")
    elif kind.rule is not FUNDING_CASCADE and _counts_funding(options):
        clauses.append("withdrawn funding is a loss")
    clauses += [channel.in_brief for channel in CHANNELS if any(map(options.get, channel.switches))]
    if options.get("halt_defaulted"):
        clauses.append("a firm that defaults stops producing")
    if options["rounds"]:
        clauses.append(f"losses are followed for {counted(options['rounds'], 'round')} only")
    return [f"{'; '.join(filter(None, clauses))}; nobody steps in.", f"{_buffers(options)} {_verdict(options)}"]


def _counts_funding(options: Json) -> bool:
    model, layers = (
        model_of(options["model"], {name: options[name] for name in _OF_CHANNELS if name in options}),
        options["layers"],
    )
    return options["alpha"] != 0 and any(channel_is_on(model, FUNDING, *pair) for pair in product(layers, layers))


def _verdict(options: Json) -> str:
    if options.get("preset") == SUPERVISORY:
        volatility = options["equity_volatility"]
        at = f", with an equity volatility of {100 * volatility:.4g}%" if isinstance(volatility, float) else ""
        return f"This starts from the preset supervisory{at}, and is no forecast."
    if is_severe(options):
        return "This is a severe case, and no forecast; the preset supervisory is milder."
    return "This is no forecast."


def _recovery(options: Json) -> str | None:
    if options["model"] == "clearing":
        outside, inside = (f"{100 * options[name]:.4g}%" for name in ("external_recovery", "network_recovery"))
        costs = f"it can pay out {outside} of its outside assets and {inside} of what it receives"
        return None if outside == inside == "100%" else costs
    past = " past collateral" if options.get("collateral_from") else ""
    if options.get("recovery_from") or options.get("lgd_from"):
        return f"what they recover{past} is as in the data"
    share = f"{100 * options['recovery']:.4g}%" if options["recovery"] else "nothing"
    return f"they recover {share}{past}"


def _buffers(options: Json) -> str:
    used = {noun(layer): _buffer(column) for layer, column in reversed(options["buffer"].items()) if column}
    times = "" if options["buffer_scale"] == 1 else f"; each times {options['buffer_scale']:g}"
    which = "; ".join(f"for {who}s, {words}" for who, words in reversed(used.items()))
    return f"Failure is {MODELS[options['model']].rule.failure}: {which}{times}."


def _buffer(column: str) -> str:
    if excess := Excess.read(column):
        share = "their own share" if isinstance(excess.ratio, str) else f"{100 * excess.ratio:.4g}%"
        return f"{short(excess.capital)} above {share} of {DENOMINATORS[excess.denominator]}"
    return "the one given" if column == "buffer" else short(column.replace("_", " "))
