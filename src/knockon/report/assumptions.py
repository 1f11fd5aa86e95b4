"""The assumptions on which a result's figures hang, in one line."""

import re
from collections.abc import Mapping

from knockon.models.buffers import Excess
from knockon.models.catalogue import FUNDING
from knockon.models.choices import kind_in
from knockon.models.presets import SUPERVISORY
from knockon.models.rules import CLEARING
from knockon.report.parts import When, summary_of, view_of
from knockon.report.phrases import short
from knockon.results.result import Result
from knockon.support.untyped import Json
from knockon.system.schema import BANK, FIRM

DENOMINATORS = {"rwa": "risk-weighted assets", "total_assets": "total assets"}
_WITH_MONEY = (
    "stress",
    "project",
    "rank",
    "bands",
    "changes",
    "simulate",
    "compare",
    "rates",
    "marginal",
    "capital",
    "supply",
)
_TWO_STOPS = re.compile(r"(?<=\w)\.\.(?= |$)")  # where a sentence ends in a name such as "Banco S.A."
_RANGE = "knockon sensitivity gives the range"


def findings_of(result: Result, date: When) -> list[str]:
    """Its view's, and then what they assume. `sensitivity` has its own words for that."""
    summary = result.tables.get("summary")
    findings = [_TWO_STOPS.sub(".", each) for each in view_of(result).findings(result, date)]
    if (told := summary_of(result)) is not None:  # a study's may differ from those of its tables
        return [*findings, " ".join(told.assumptions)]
    has_claims = summary is None or bool(summary["exposures"].sum())
    line = in_one_line(result.options, result.command in _WITH_MONEY and has_claims)
    return [*findings, line] if line and result.command != "sensitivity" else findings


def in_one_line(options: Json, has_money: bool = True) -> str | None:
    if options.get("preset") == SUPERVISORY:
        clauses, then = clauses_of(options), f" These are assumptions, and {_RANGE}." * has_money
        return f"The preset supervisory came to this: {clauses}.{then}" if clauses else None
    if has_money and is_severe(options):
        past = " beyond collateral" if options.get("collateral_from") else ""
        return (
            f"This is a severe case: nothing{past} is recovered from a debtor that fails. --preset supervisory has a "
            f"supervisor's assumptions, and {_RANGE}."
        )
    return None


def is_severe(options: Json) -> bool:
    kind = kind_in(options)
    is_own = options.get("recovery_from") or options.get("lgd_from") or (kind is not None and kind.rule is CLEARING)
    return options.get("recovery") == 0 and not is_own


def clauses_of(options: Json) -> str:
    """Those of the options that the preset sets, whoever set them."""
    kind = kind_in(options)
    clauses = [_recovery(options)] if "recovery" in options and not (kind and kind.rule is CLEARING) else []
    if (volatility := options.get("equity_volatility")) is not None:
        is_column = isinstance(volatility, str)
        at = (
            f"the equity volatility in {short(volatility)}"
            if is_column
            else f"an equity volatility of {share(volatility)}"
        )
        clauses.append(f"a claim on a {'debtor' if is_column else 'bank'} follows its chance of default at {at}")
    if failure := point_of_failure(options):
        clauses.append(f"a bank fails {failure}")
    if counts_only_cuts_in_credit(options):
        clauses.append("the only withdrawn funding that counts is banks' cuts in credit")
    return "; ".join(clauses)


def counts_only_cuts_in_credit(options: Json) -> bool:
    kind, layers = kind_in(options), options.get("layers") or []
    has_crunch = kind is not None and kind.passes(FUNDING, BANK, FIRM) and not kind.short_term_funding
    is_plain = options.get("preset") == SUPERVISORY and not options.get("channel_on") and not options.get("channel_off")
    return has_crunch and is_plain and BANK in layers and len(layers) > 1


def _recovery(options: Mapping[str, float | str | None]) -> str:
    past = " beyond collateral" if options.get("collateral_from") else ""
    usual = f"{share(float(recovery))} of a claim" if (recovery := options["recovery"]) else "nothing"
    if column := options.get("recovery_from") or options.get("lgd_from"):
        return f"recovery{past} follows the column {short(str(column))} ({usual} where it is blank)"
    return f"{usual}{past} is recovered"


def point_of_failure(options: Json) -> str | None:
    """To follow "a bank fails"."""
    if (source := (options.get("buffer") or {}).get(BANK)) is None:
        return None
    scale = options.get("buffer_scale", 1)
    if (excess := Excess.read(source)) is None or scale != 1:
        what = "the buffer in the data" if source == "buffer" else f"all its {short(source)}"
        return f"when it has lost {what}" if scale == 1 else f"when it has lost {scale:g} times {short(source)}"
    ratio = f"the share in {short(excess.ratio)}" if isinstance(excess.ratio, str) else share(excess.ratio)
    return f"when its {short(excess.capital)} falls to {ratio} of {DENOMINATORS[excess.denominator]}"


def share(value: float) -> str:
    return f"{100 * value:.4g}%"
