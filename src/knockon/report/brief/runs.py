"""Who would break in a run."""

import polars as pl

from knockon.report import runs
from knockon.report.brief.facts import BARS, Facts
from knockon.report.phrases import percent, short
from knockon.report.plots import Bar, Bars
from knockon.report.summary import Topic


def in_a_run(facts: Facts, leads: bool = False) -> list[Topic]:
    """It has a chart only where it `leads`, since a brief with a scenario has no room for one."""
    banks, curve = facts.table("runs", "banks"), facts.table("runs", "curve")
    if banks is None or curve is None or runs.standing(banks).is_empty():
        return []
    options = facts.study.parts["runs"].options
    sentences = [runs.hidden_losses(banks, options, facts.money)]
    sentences += [runs.book_in_words(options["book"], with_remedy=leads)] if options["book"] else []
    sentences.append(runs.most_fragile(banks, named=3 if leads else 1))
    fails = curve.filter(pl.col("run").is_in([runs.HALF, 1.0]), pl.max_horizontal("defaults", "defaults_alone") > 0)
    sentences += [runs.failures_at(run, banks, curve, facts.money) for run in fails["run"].head(1)]
    top = runs.standing(banks).drop_nulls("cause").head(BARS).select("label", "breaking_run").rows()
    bars = [Bar.from_zero(short(label), percent(run), run) for label, run in top]
    charts = [Bars("The run that breaks each", "Share of runnable funding that leaves", bars)] * (
        leads and len(bars) > 1
    )
    heading = "Who would break in a run?" if leads else "Apart from this scenario, who would break in a run?"
    return [Topic(heading, [" ".join(sentences)], charts, leads)]
