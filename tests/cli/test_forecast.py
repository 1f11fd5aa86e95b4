"""Estimates of a long job, on a clock that the tests move."""

import pytest

import knockon
from knockon.engine.many import blocks
from knockon.support import forecast
from knockon.support.progress import Progress
from knockon.support.workers import Workers


@pytest.fixture
def wait(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(forecast, "clock", lambda: now[0])
    return lambda seconds: now.__setitem__(0, now[0] + seconds)


def run_tasks(workers, wait, seconds):
    """All the time is spent by whoever takes the results, so that no thread races the clock."""
    results = workers.map(lambda *_: None, None, [*seconds, 0], "Tasks")
    for each, _ in zip([*seconds, 0], results, strict=True):
        wait(each)


def said(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if line.startswith("This will")]


@pytest.mark.parametrize(
    ("tasks", "expected"),
    [(18, None), (45, "1 minute"), (700, "25 minutes"), (9000, "5 hours"), (200_000, "5 days")],
)
def test_the_estimate_is_the_pace_so_far_and_comes_early(tasks, expected, wait, capsys):
    pace = forecast.Pace(forecast.Forecast(shown=True), tasks)
    wait(1.0)
    pace.advance(0.5)
    assert said(capsys) == []
    wait(19.0)
    pace.advance(9.5)
    remedy = "To shorten it, spread it over more machines with --scheduler."
    assert said(capsys) == ([f"This will take about {expected} more. {remedy}"] if expected else [])


def test_it_is_said_again_only_if_it_doubles(wait, capsys):
    workers = Workers(progress=Progress(shown=True))
    run_tasks(workers, wait, [1] * 200)
    assert len(said(capsys)) == 1
    run_tasks(workers, wait, [1] * 40)
    assert said(capsys) == []
    run_tasks(workers, wait, [1] * 600)
    assert len(said(capsys)) == 1


def test_the_dates_to_come_are_counted(wait, capsys):
    workers = Workers(progress=Progress(shown=True))
    for _ in workers.track(range(30), "Dates"):
        pace = workers.pace(10)
        wait(2)
        pace.advance(2)
        break
    assert said(capsys)[0].startswith("This will take about 5 minutes more.")


def test_compiling_is_not_taken_for_the_pace(wait, capsys):
    job = forecast.Forecast(shown=True)
    pace = forecast.Pace(job, 100)
    wait(40)
    job.compiled_at = forecast.clock()
    for _ in range(100):
        wait(0.3)
        pace.advance(1)
    assert said(capsys) == []


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_ranking_names_its_options(progress, small_economy, wait, monkeypatch, capsys):
    real = blocks._solve_block
    knockon.rank(small_economy)  # which compiles
    monkeypatch.setattr(blocks, "_solve_block", lambda *arguments: wait(100) or real(*arguments))
    knockon.rank(small_economy, progress=progress, threads=1)
    remedy = "To shorten it, take fewer scenarios with --only or --by, or take one --date."
    assert [line.partition("more. ")[2] for line in said(capsys)[:1]] == [remedy] * progress
