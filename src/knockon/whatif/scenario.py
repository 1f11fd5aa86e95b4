"""Replies about a scenario. Figures go out as text, in the forms that the command prints."""

import io
import zipfile

import numpy as np
import polars as pl

from knockon.analyses.stress import stress
from knockon.files.writing.tables import write_csv
from knockon.report.losses import STARTS_IN_DEFAULT
from knockon.report.parts import labelled
from knockon.report.phrases import as_ratio, number, plural
from knockon.report.ratios import ratio_in_words
from knockon.report.standing import Standing
from knockon.running.desk import Answer, Desk
from knockon.running.spread import spread_of
from knockon.support.untyped import Json, Row
from knockon.support.workers import Workers
from knockon.whatif.drawing import network_rows, ratio_rows
from knockon.whatif.question import Question
from knockon.whatif.session import Session

_LOWEST, _FAILURES_LISTED = 15, 200
_FUNDING = "This model counts withdrawn funding as a loss. The table channels says how much is that."
_UNSTABLE = "This system is unstable: any shock that reaches its unstable part, however small, ends in a collapse."


def scenario(session: Session, question: Question, workers: Workers) -> Json:
    desk = session.desk(question, workers)
    answer = desk.answer(question.given, workers)
    alerts = _standing(desk)
    if desk.is_unstable and desk.network.model.rounds is None:
        alerts.append(_UNSTABLE)
    if not answer.is_limit:
        alerts.append("More loss is still to come: these figures are not the limit.")
    notes = [_FUNDING] if desk.counts_funding else []
    if column := desk.network.model.recovery_from or desk.network.model.lgd_from:
        notes.append(f"That recovery holds only where the column {column} is blank.")
    return {
        **_outcome(desk, answer),
        "note": " ".join(notes),
        "alerts": alerts,
        "warnings": desk.warnings,
        "whose": plural(desk.main_layer),
        "ratios": ratio_rows(_lowest(desk, answer)),
        "network": network_rows(spread_of(desk, answer)),
        "command": session.command(question),
    }


def _standing(desk: Desk) -> list[str]:
    if desk.start.no_buffer is None:
        return []
    options = {"unit": desk.unit, "insolvent": desk.network.model.insolvent}
    return Standing(desk.start.no_buffer, desk.start.baseline, options).alerts()


def _outcome(desk: Desk, answer: Answer) -> Json:
    banks = answer.agents.filter(layer=desk.main_layer)
    fallen = banks.filter("defaulted", ~STARTS_IN_DEFAULT)
    return {
        "figures": _figures(desk, answer, banks, fallen.height),
        "failures": named(fallen.sort(-pl.col("gross_loss"), "id").head(_FAILURES_LISTED)),
        "failed": fallen.height,
    }


def _lowest(desk: Desk, answer: Answer) -> pl.DataFrame:
    """The banks that end lowest against their minimum."""
    after = pl.col("ratio_after")
    rated = answer.agents.filter(layer=desk.main_layer).select(
        "id", pl.selectors.matches("^name$|ratio"), gap=pl.col("minimum_ratio") - after, ratio_at_end=after
    )
    return rated.drop_nulls("gap").sort(-pl.col("gap"), "id").head(_LOWEST)


def named(agents: pl.DataFrame, **texts: pl.Series | list[str]) -> list[Row]:
    return (
        labelled(agents, "id")
        .select("id", "label", "layer", **{key: pl.Series(each, dtype=pl.String) for key, each in texts.items()})
        .to_dicts()
    )


def _figures(desk: Desk, answer: Answer, banks: pl.DataFrame, fallen: int) -> list[tuple[str, str]]:
    whose, unit = plural(desk.main_layer), f", {desk.unit}" if desk.unit else ""
    figures = []
    if answer.ratios is not None and (rows := answer.ratios.filter(layer=desk.main_layer)).height:
        row = rows.row(0, named=True)
        figures += [
            (f"Capital ratio of {whose} ({ratio_in_words(row)})", as_ratio(row["ratio_before"])),
            ("… after the shock", as_ratio(row["ratio_direct"])),
            ("… after contagion", as_ratio(row["ratio_after"])),
            ("At or below their minimum", number(sum(row[key] for key in row if key.startswith("breaches_")))),
            (f"Capital missing{unit}", number(row["shortfall"])),
        ]
    losses = zip(desk.network.layers, answer.losses.tolist(), strict=True)
    return [
        *figures,
        ("In default at once", number(answer.direct_defaults)),
        ("Brought down by contagion", number(answer.defaults)),
        (f"… among {whose}", number(fallen)),
        (f"Direct loss of {whose}{unit}", number(banks["direct_loss"].sum())),
        *((f"Buffers of {plural(layer)} lost by contagion{unit}", number(loss)) for layer, loss in losses),
        ("Systemic risk", number(answer.systemic_risk)),
    ]


def rounds(session: Session, question: Question, workers: Workers) -> Json:
    """The scenario after each. The charts keep the agents of its end, in their places."""
    desk = session.desk(question, workers)
    end = desk.answer(question.given, workers)
    places, lowest, listed = spread_of(desk, end).watched, _lowest(desk, end), []
    for count, answer in desk.rounds(question.given, workers):
        drawn = answer.agents.select("stress", "defaulted")[np.maximum(places, 0)]
        so_far = answer.agents.select("id", "ratio_after")
        listed.append(
            {
                **_outcome(desk, answer),
                "text": f"After round {count:,}." if count else "The shock alone.",
                "ratios": ratio_rows(lowest.update(so_far, on="id")),
                "stress": np.where(places < 0, 1.0, drawn["stress"].round(4)).tolist(),
                "defaulted": np.where(places < 0, True, drawn["defaulted"]).tolist(),
            }
        )
    return {"rounds": listed}


def tables(session: Session, question: Question, workers: Workers) -> bytes:
    """Those of the command itself, zipped in memory: confidential data goes to no temporary folder."""
    options = question.shocks | question.amendments | session.options(question)
    result, packed = stress(session.system, **options), io.BytesIO()  # type: ignore[arg-type]
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("command.txt", session.command(question) + "\n")
        for name, table in workers.until_cancelled(result.tables.items()):
            write_csv(table, text := io.BytesIO())
            archive.writestr(f"{name}.csv", text.getvalue())
    return packed.getvalue()
