"""What a brief says where no scenario can be followed."""

from knockon.engine.core.kernel import TIE
from knockon.report.brief.facts import Facts
from knockon.report.runs import book_in_words
from knockon.report.summary import Topic
from knockon.running.brief_scenario import SCENARIO
from knockon.support.wording import counted

_RISE = "+10%"


def without_a_scenario(facts: Facts) -> Topic:
    return Topic("How exposed is the system?", [_why(facts), *_rates(facts)])


def _why(facts: Facts) -> str:
    if SCENARIO not in facts.study.analyses["analysis"]:
        return "An earlier Knockon made this study, and followed no scenario. For a whole summary, run it again."
    weak, layers = facts.assumed.no_buffer, facts.row("check", "layers", layer=facts.layer)
    if facts.scenario is not None or (
        weak is not None and facts.layer in weak["layer"] and not (layers and layers["buffer"])
    ):
        return f"No {facts.one} has a buffer left, so any further loss would deepen a shortfall."
    if reason := facts.failure_of(SCENARIO):
        return f"The scenario could not be followed. {reason}"
    if SCENARIO in facts.study.parts:
        return f"The scenario leaves no other {facts.one} to follow."
    return "The data holds no exposures, so no failure can be followed from borrower to lender."


def _rates(facts: Facts) -> list[str]:
    """Only the first effect, since `rates` spreads it by a model of its own."""
    if (books := facts.table("rates", "repricing")) is None:
        return []
    if (books := books.filter(scenario=_RISE, layer=facts.layer)).is_empty():
        return []
    gain, gone = float(books["gain"].sum()), int((books["share_of_buffer"] <= TIE - 1).sum())
    return [
        f"If interest rates grew by a tenth, as from 5% to 5.5%, {facts.many}’ trading books would "
        + (f"{'gain' if gain > 0 else 'lose'} {facts.money(abs(gain))} in all" if gain else "keep their value in all")
        + (f", and that alone would take the whole buffer of {counted(gone, facts.one)}." if gone else ".")
        + f" {book_in_words(facts.study.parts['rates'].options.get('book', 'cash-flows'), with_remedy=False)}"
    ]
