from knockon.analyses.sensitivity import SensitivityResult
from knockon.report.assumptions import clauses_of
from knockon.report.parts import Figure, Listing, When
from knockon.report.views.sensitivity import ranking, shock
from knockon.report.views.sensitivity.options import case_count, in_words, value_in_words
from knockon.support.wording import listed

_A_RANGE = "The cases are not equally likely, so this is a range, not a confidence interval."


def title(result: SensitivityResult) -> str:
    return f"How far the {'answer' if result.ranks is None else 'ranking'} moves with the assumptions"


def findings(result: SensitivityResult, date: When) -> list[str]:
    varied = [
        f"{in_words(option)} ({', '.join(value_in_words(option, value) for value in values)})"
        for option, values in result.options["vary"].items()
    ]
    tried = f"The {case_count(result):,} cases are every combination of {listed(varied)}. {_A_RANGE}"
    if case_count(result) == 1:
        tried = "There is only one case, since --vary gives no value but your own."
    base = f"In the base case, {clauses_of(result.options)}."
    if result.options["preset"] != "papers":
        base = f"The base case starts from the preset {result.options['preset']}: {clauses_of(result.options)}."
    return [*(shock if result.ranks is None else ranking).findings(result, date), tried, base]


def figures(result: SensitivityResult) -> list[Figure]:
    return (shock if result.ranks is None else ranking).figures(result)


def listings(result: SensitivityResult) -> list[Listing]:
    return (shock if result.ranks is None else ranking).listings(result)
