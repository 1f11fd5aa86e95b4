"""Replies about a scenario. Figures go out as text, in the forms that the command prints."""

import io
import zipfile
from typing import cast

import numpy as np
import polars as pl

from knockon.analyses.stress import stress
from knockon.files.writing.tables import write_csv
from knockon.models.channels import has_calls
from knockon.report import supply
from knockon.report.assumptions import in_one_line
from knockon.report.losses import ASSUMED, STARTS_IN_DEFAULT
from knockon.report.parts import labelled
from knockon.report.phrases import agents_of, as_ratio, number, percent, plural
from knockon.report.ratios import ratio_in_words
from knockon.report.standing import Standing
from knockon.report.what_if import comparison
from knockon.results.measures.caveats import past_all_assets
from knockon.results.measures.what_if import what_if_table
from knockon.running.options import LoopOptions
from knockon.support.errors import DataError
from knockon.support.untyped import Json, Row
from knockon.support.workers import Workers
from knockon.whatif.diagram import diagram_of
from knockon.whatif.drawing import network_rows, ratio_rows
from knockon.whatif.live_network import Answer, LiveNetwork
from knockon.whatif.question import Question
from knockon.whatif.session import Session

_LOWEST, _FAILURES_LISTED = 15, 200
_FUNDING = "This model counts withdrawn funding as a loss. The table channels says how much is that."
_UNSTABLE = "This system is unstable: any shock that reaches its unstable part, however small, ends in a collapse."


def before_any_shock(session: Session, question: Question, workers: Workers) -> Json:
    return {"alerts": _standing(session.live_network(question, workers))}


def scenario(session: Session, question: Question, workers: Workers) -> Json:
    live = session.live_network(question, workers)
    answer = live.answer(session.shocks(question), workers)
    alerts = _standing(live)
    if live.is_unstable and live.network.model.rounds is None:
        alerts.append(_UNSTABLE)
    if not answer.is_limit:
        alerts.append("More loss is still to come: these figures are not the limit.")
    alerts += [*session.table_warnings * (question.scenario is not None), *answer.warnings]
    lost = answer.agents.select(pl.col("direct_loss") + pl.col("gross_loss")).to_series().to_numpy()
    alerts += past_all_assets(live.network, live.watched, lost)
    notes = [_FUNDING] if live.counts_funding else []
    if column := live.network.model.recovery_from or live.network.model.lgd_from:
        notes.append(f"That recovery holds only where the column {column} is blank.")
    if question.scenario is not None and len(session.scenario_names) > 1:
        notes.append("The command gives this scenario among the table's others.")
    if answer.output_lost is not None:
        notes += [supply.replacement(live.options), supply.assumed(live.options, has_defaults=True)]
    notes += filter(None, [in_one_line(live.options, len(live.network.claims.amount) > 0)])
    return {
        **_outcome(live, answer),
        "note": " ".join(notes),
        "what_if": _beside_the_data(session, question, live, answer, workers),
        "alerts": alerts,
        "warnings": live.warnings,
        "whose": plural(live.main_layer),
        "ratios": ratio_rows(_lowest(live, answer)),
        "network": network_rows(diagram_of(live, answer)),
        "command": session.command(question),
    }


def _beside_the_data(session: Session, question: Question, live: LiveNetwork, answer: Answer, workers: Workers) -> str:
    if not question.capital and not question.exposures:
        return ""
    try:
        as_it_is = session.live_network(question.model_copy(update={"capital": (), "exposures": ()}), workers)
        without = as_it_is.ending(as_it_is.answer(session.shocks(question), workers, must_match=False))
    except DataError as error:
        return f"The case without the what-if cannot be shown. {error}"
    return comparison(what_if_table(without, live.ending(answer)), live.main_layer, live.unit, only_this_layer=True)


def _standing(live: LiveNetwork) -> list[str]:
    if live.start.no_buffer is None:
        return []
    return Standing(live.start.no_buffer, live.start.baseline, live.options).alerts()


def _outcome(live: LiveNetwork, answer: Answer) -> Json:
    banks = answer.agents.filter(layer=live.main_layer)
    fallen = banks.filter("defaulted", ~STARTS_IN_DEFAULT)
    return {
        "figures": _figures(live, answer, banks, fallen.height),
        "failures": listed_agents(fallen.sort(-pl.col("gross_loss"), "id").head(_FAILURES_LISTED)),
        "failed": fallen.height,
    }


def _with_weak(answer: Answer) -> pl.DataFrame:
    """And without those that are assumed to default."""
    agents = answer.agents.filter(~ASSUMED)
    return agents if answer.weak_banks is None else pl.concat([agents, answer.weak_banks], how="diagonal")


def _lowest(live: LiveNetwork, answer: Answer) -> pl.DataFrame:
    """The banks that end lowest against their minimum."""
    after = pl.col("ratio_after")
    rated = (
        _with_weak(answer)
        .filter(layer=live.main_layer)
        .select("id", pl.selectors.matches("^name$|ratio"), gap=pl.col("minimum_ratio") - after, ratio_at_end=after)
    )
    return rated.drop_nulls("gap").sort(-pl.col("gap"), "id").head(_LOWEST)


def listed_agents(agents: pl.DataFrame, **texts: pl.Series | list[str]) -> list[Row]:
    return (
        labelled(agents, "id")
        .select("id", "label", "layer", **{key: pl.Series(each, dtype=pl.String) for key, each in texts.items()})
        .to_dicts()
    )


def _figures(live: LiveNetwork, answer: Answer, banks: pl.DataFrame, fallen: int) -> list[tuple[str, str]]:
    whose, unit = plural(live.main_layer), f", {live.unit}" if live.unit else ""
    figures = []
    others, everyone = (
        [] if table is None else table.filter(layer=live.main_layer).rows(named=True)
        for table in (answer.other_ratios, answer.ratios)
    )
    if others:
        whose, banks = f"the other {agents_of([live.main_layer])}s", banks.filter(~ASSUMED)
    for row in others or everyone:
        figures += [
            (f"Capital ratio of {whose} ({ratio_in_words(row)})", as_ratio(row["ratio_before"])),
            ("… after the scenario", as_ratio(row["ratio_scenario"])),
            ("… after contagion", as_ratio(row["ratio_after"])),
            ("At or below their minimum", number(sum(row[key] for key in row if key.startswith("breaches_")))),
            (f"Capital missing{unit}", number(row["shortfall"])),
        ]
    losses = zip(live.network.layers, answer.losses.tolist(), strict=True)
    if answer.output_lost is not None:
        figures.append(("Sales between firms that are lost", percent(answer.output_lost)))
    for_cash = answer.agents.filter("defaulted", pl.col("stress") < 1).height
    return [
        *figures,
        ("In default at once", number(answer.direct_defaults)),
        ("Brought down after that", number(answer.defaults)),
        *[("… for want of cash", number(for_cash))] * has_calls(live.network.model),
        (f"… among {whose}", number(fallen)),
        (f"Loss of {whose} in the scenario{unit}", number(banks["scenario_loss"].sum())),
        ("… and by contagion", number(banks["contagion_loss"].sum())),
        *((f"Buffers of {plural(layer)} lost through the network{unit}", number(loss)) for layer, loss in losses),
        ("Systemic risk", number(answer.systemic_risk)),
    ]


def rounds(session: Session, question: Question, workers: Workers) -> Json:
    """The scenario after each. The charts keep the agents of its end, in their places."""
    live = session.live_network(question, workers)
    end = live.answer(session.shocks(question), workers)
    places, lowest, listed = diagram_of(live, end).watched, _lowest(live, end), []
    for count, answer in live.rounds(session.shocks(question), workers):
        drawn = answer.agents.select("stress", "defaulted")[np.maximum(places, 0)]
        so_far = _with_weak(answer).select("id", "ratio_scenario", "ratio_after").drop_nulls()
        listed.append(
            {
                **_outcome(live, answer),
                "text": f"After round {count:,}." if count else "The scenario alone.",
                "ratios": ratio_rows(lowest.update(so_far, on="id")),
                "stress": np.where(places < 0, 1.0, drawn["stress"].round(4)).tolist(),
                "defaulted": np.where(places < 0, True, drawn["defaulted"]).tolist(),
            }
        )
    return {"rounds": listed}


def tables(session: Session, question: Question, workers: Workers) -> bytes:
    """Those of the command itself, zipped in memory: confidential data goes to no temporary folder."""
    options: Json = question.shocks | question.amendments | session.options(question)
    if (rows := session.rows_of(question)) is not None:
        options["scenarios"] = rows.data
    result, packed = stress(session.system, **cast(LoopOptions, options)), io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("command.txt", session.command(question) + "\n")
        for name, table in workers.until_cancelled(result.tables.items()):
            write_csv(table, text := io.BytesIO())
            archive.writestr(f"{name}.csv", text.getvalue())
    return packed.getvalue()
