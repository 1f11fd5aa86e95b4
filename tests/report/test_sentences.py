"""Each headline sentence: its figures worked out again from the tables, and its words at the extremes."""

import re
from functools import partial

import numpy as np
import polars as pl
import pytest

import knockon
from knockon.report.page import specification
from knockon.report.parts import summary_of, view_of
from knockon.scenarios.error_bands import COVERAGE
from tests.support import bank_and_firm, banks

LETTERS = [list("0123456789"), list("abcdefghij")]


@pytest.fixture(scope="module")
def dated():
    """With no digit in any id or name, every number in a sentence is a figure."""
    source = knockon.generate(banks=14, firms=60, sectors=4, dates=4, seed=1)
    texts = pl.col("^(id|name|creditor|debtor|agent)$").str.replace_many(*LETTERS)
    tables = {name: getattr(source, name).with_columns(texts) for name in ("agents", "exposures", "trading_book")}
    return knockon.System(**tables, curve=source.curve)


@pytest.fixture(scope="module")
def system(dated):
    tables = ("agents", "exposures", "trading_book", "curve")
    return knockon.System(**{name: getattr(dated, name).filter(date=dated.dates[-1]).drop("date") for name in tables})


def assert_says(sentence, *expected):
    """Its numbers, in order, are these, to the last digit shown. A percentage is a share."""
    found = re.findall(r"(?<![\w.])[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?%?", re.sub(r"\d{4}-\d\d-\d\d", "", sentence))
    assert len(found) == len(expected), sentence
    for text, value in zip(found, expected, strict=True):
        digits, _, exponent = text.replace(",", "").rstrip("%").partition("e")
        scale = 10.0 ** int(exponent or 0) / (100 if text.endswith("%") else 1)
        step = 10.0 ** -len(digits.partition(".")[2])
        assert abs(float(digits) - value / scale) <= 0.5001 * step, (text, value, sentence)


def buffers(system):
    """From the data, and not from the result."""
    agents = system.agents
    own = agents.filter(layer="bank")
    return (own["capital"] - 0.08 * own["rwa"]).sum(), agents.filter(layer="firm")["total_assets"].sum()


def amounts_and_shares(agents, column, totals):
    lost = [abs(agents.filter(layer=layer)[column].sum()) for layer in ("bank", "firm")]
    return [figure for amount, total in zip(lost, totals, strict=True) if amount for figure in (amount, amount / total)]


def withdrawn(channels):
    """For banks, then for firms."""
    funding = channels.filter(pl.col("channel").str.contains("withdrawal|crunch"))
    return [funding.filter(layer=layer)["loss"].sum() for layer in ("bank", "firm")]


def test_check(system):
    result = knockon.check(system)
    assert_says(result.findings[0], 74, 14, 60, system.exposures.n_unique(["creditor", "debtor"]))
    assert_says(result.findings[1], result.summary["spectral_radius"].item())


def test_stress(system):
    result = knockon.stress(system, default="Bab", shock="layer=firm:0.05")
    agents, row, totals = result.agents, result.scenarios.row(0, named=True), buffers(system)
    fallen = agents.filter("defaulted", pl.col("initial") < 1)
    assert fallen["layer"].to_list() == ["bank"] * fallen.height
    unnamed = [fallen.height - 3] if fallen.height > 3 else []
    opening, contagion, _, _, weighted, channel, last = result.findings[:-1]  # test_ratios.py has the other two
    assert_says(opening, 0.05, 1, *amounts_and_shares(agents, "direct_loss", totals))
    lent = system.exposures.filter(pl.col("creditor").str.starts_with("B"), pl.col("debtor").str.starts_with("F"))
    loans = 0.05 * lent["amount"].sum()
    spread = (*amounts_and_shares(agents, "loss", totals), *withdrawn(result.channels))
    assert_says(
        contagion, fallen.height, *unnamed, *spread, loans, agents.filter(layer="bank")["gross_loss"].sum() - loans
    )
    assert_says(weighted, row["direct"], row["systemic_risk"])
    assert_says(channel, result.channels["risk"].max() / result.channels["risk"].sum())
    assert_says(last, agents["default_round"].max())


@pytest.mark.parametrize("by", [None, "sector"])
def test_rank(system, by):
    result = knockon.rank(system, by=by)
    table = result.scenarios
    worst = knockon.stress(system, default=f"{by or 'id'}={table['scenario'][0]}")
    further = [table["defaults"][0]] if table["defaults"][0] else []
    losses = amounts_and_shares(worst.agents, "loss", buffers(system))
    assert_says(result.findings[0], table["systemic_risk"].max(), *further, *losses, *withdrawn(worst.channels))
    assert_says(result.findings[1], *table["systemic_risk"][1:3], table.height, (table["defaults"] > 0).sum())


def test_rates(system):
    result = knockon.rates(system, shift=["+10%", "-10%"], sweep=True)
    agents, totals = (
        result.agents.filter(scenario="+10%"),
        system.agents.group_by("layer").agg(pl.col("equity").sum()).sort("layer")["equity"],
    )
    books, contagion, asymmetry, line, *_ = result.findings
    lost = -result.repricing.filter(scenario="+10%")["gain"].sum()
    assert_says(books, 0.1, lost, lost / totals[0])
    assert_says(
        contagion, *amounts_and_shares(agents, "loss", totals), *withdrawn(result.channels.filter(scenario="+10%"))
    )
    size = system.agents.filter(layer="bank")["total_assets"]
    stress = [result.agents.filter(scenario=name, layer="bank")["stress"] for name in ("+10%", "-10%")]
    assert_says(asymmetry, *(abs(np.average(own, weights=size)) for own in stress))
    bent = result.sweep.filter((pl.col("total") / pl.col("linear") - 1).abs() > 0.05)["shift"]
    edges = [edge for edge in (bent.filter(bent < 0).max(), bent.filter(bent > 0).min()) if edge]
    assert_says(line, 0.9, 1, 0.05, *edges)


def test_compare(system):
    result = knockon.compare(system, by="sector")
    one_way, feedback = (result.scenarios.filter(model=name)["risk_bank"].mean() for name in ("one-way", "feedback"))
    tests = result.gaps.filter(measure="risk_bank").select("wilcoxon_p", "t_test_p").row(0)
    assert_says(result.findings[0], feedback, feedback / one_way - 1, 4, *tests)


def test_sweep(system):
    result = knockon.sweep(system, steps=1000)
    full = result.curves.filter(level=1).sort("risk_bank").row(-1, named=True)
    without = result.without_feedback.filter(level=1, scenario=full["scenario"])["risk_bank"].item()
    slope = result.curves.filter(scenario=full["scenario"], level=0.001)["risk_bank"].item() / 0.001
    assert_says(result.findings[0], result.critical_points.filter(shocked=False)["level"].min())
    assert_says(result.findings[1], full["risk_bank"], without, slope)
    assert full["scenario"] in result.findings[1]


def test_determinants(economy):
    result = knockon.determinants(economy)
    assert_says(result.findings[0], 168, np.corrcoef(result.panel["loans"], result.panel["riskiness"])[0, 1])
    terms = result.coefficients.filter(model="OLS both")
    clear = terms.filter(pl.col("clustered_p_value") < 0.05)
    assert clear.height < (terms["p_value"] < 0.05).sum()
    assert_says(result.findings[1], *clear["estimate"], 0.05)


def test_monitor(system):
    result = knockon.monitor(system, buffer_scale=0.3)
    agents, sizes = result.agents, system.agents["size"]
    own, firms = agents.filter(layer="bank"), agents.filter(layer="firm")
    assert_says(result.findings[0], agents["diffusion"].max(), agents["susceptibility"].max())
    fluidities = [part["susceptibility"].mean() for part in (own, firms, agents)]
    assert_says(
        result.findings[1], *fluidities, agents["remotely_vulnerable"].sum(), agents["remotely_contagious"].sum()
    )
    large, rest = (own.filter((sizes[:14] == "large") == is_large)["diffusion"] for is_large in (True, False))
    assert_says(result.findings[2], large.mean(), rest.top_k(len(large)).mean(), (rest == 0).mean())


def test_topology(system):
    result = knockon.topology(system)
    own = result.agents.filter(network="interbank")
    links, parts = own["out_degree"].sum(), [(own["component"] == part).sum() for part in ("core", "peer", "isolated")]
    assert_says(result.findings[0], links, links / (14 * 13), *parts)
    loans = result.agents.filter(network="bank-firm")["out_degree"].sum()
    assert_says(result.findings[1], loans, loans / (14 * 60))


def test_correlated(system):
    result = knockon.correlated(system, strategy="connected-firms")
    table = result.banks
    lost, hit = table["capital_lost"].sum(), [table.filter(hit=how) for how in ("direct", "indirect")]
    assert_says(result.findings[0], result.firms.height, lost, lost / buffers(system)[0], table["rise"].mean())
    rises = [[part.height, part["rise"].sum() / part["score_before"].sum()] if part.height else [0] for part in hit]
    assert_says(result.findings[1], *rises[0], *rises[1], sum(part.height for part in hit) / 14)


def test_cycles(system):
    result = knockon.cycles(system)
    agents = result.agents.sort("gap")
    assert_says(
        result.findings[0],
        agents["gap"].sum() / agents["differential"].sum(),
        agents["gap"][-1] / agents["differential"][-1],
    )
    assert_says(result.findings[1], agents["cyclicity"].mean(), 1, 3, result.network["mean_vulnerability"].item())


def test_marginal(system):
    result, stressed = knockon.marginal(system, default="Bab"), knockon.stress(system, default="Bab").scenarios
    fallen, risk, cut, weights, buffer, _ = result.findings
    assert_says(fallen, 1, stressed["defaults"].item(), 74)
    assert_says(risk, stressed["systemic_risk"].item())
    assert_says(cut, result.cuts["amount"][0], 1 - result.cuts["risk_after"].min() / stressed["systemic_risk"].item())
    assert_says(weights, result.risk_weights["risk_weight"].max(), result.risk_weights["risk_weight"].min())
    assert result.agents.sort("total_per_buffer")["name"][0] in buffer


def test_capital(system):
    result = knockon.capital(system, asset_shock="layer=bank:0.05", budget=20_000)
    before, row = knockon.stress(system, asset_shock="layer=bank:0.05"), result.outcome.row(0, named=True)
    chosen, given = result.frontier.filter(budget=20_000), result.agents.filter(pl.col("injection") > 0)["injection"]
    assert "direct effect as well as what spreads" in result.findings[0]
    assert_says(
        result.findings[0],
        20_000,
        0.05,
        before.scenarios["total"].item(),
        chosen["best"].item(),
        chosen["by_size"].item(),
    )
    assert_says(result.findings[1], before.agents["defaulted"].sum(), row["defaults_after"], row["defaults_by_size"])
    assert_says(result.findings[2], len(given), *given.top_k(3).sort(descending=True) / 20_000)


def test_reverse(system):
    result = knockon.reverse(system, target=0.1)
    assert_says(result.findings[0], result.scenarios["level"].min(), result.scenarios["reached"].sum(), 4)
    assert_says(result.findings[1], result.defaults.height)


def test_bands(system):
    result = knockon.rank(knockon.System(system.agents.filter(layer="bank")), samples=20, recovery=0.5)
    top, samples = result.scenarios["scenario"][0], result.samples
    risks = samples.filter(scenario=top)["systemic_risk"].to_numpy()
    worst = samples.group_by("sample").agg(pl.col("systemic_risk").max()).sort("sample")["systemic_risk"].to_numpy()
    band, wins, caution = result.findings
    assert_says(band, risks.mean(), *np.quantile(risks, [0.05, 0.95]), 0.05, risks.max())
    assert_says(wins, (risks == worst).mean())
    assert_says(caution, 5, 0.95, *COVERAGE["fitness"])


@pytest.mark.slow
def test_every_figure_of_a_studys_summary_comes_from_its_tables(dated):
    now, preset = dated.dates[-1], {"preset": "supervisory"}
    yearly = {"who": ["layer=firm", "layer=bank"], "default_rate": [0.4, None], "income": [None, 3.0]}
    years = pl.DataFrame({"scenario": "slump", "year": [1, 2, 3]})
    table = years.join(pl.DataFrame(yearly).with_columns(rwa_growth=pl.Series([None, 0.27])), how="cross")
    result = knockon.study(dated, date=dated.dates[-2:], scenarios=table)
    parts, told, given = result.parts, summary_of(result), {"scenarios": table, "date": now}
    [losses, span], [breaches, cases], [sector, single], [change], [capital, cut] = (
        each.paragraphs for each in told.topics
    )
    assert result.findings[:11] == [
        told.headline,
        told.scope,
        losses,
        span,
        breaches,
        cases,
        sector,
        single,
        change,
        capital,
        cut,
    ]
    assert not re.search("(?i)agent|layer|spectral|wilcoxon|p for", str(told))

    def three(*amounts):
        return [float(f"{amount:.3g}") for amount in amounts]

    alone, ranges = knockon.project(dated, **given), knockon.sensitivity(dated, **given)
    low, banks = alone.years.row(-1, named=True), alone.troughs
    levels, ends = (
        (low["ratio_before"], low["ratio_scenario"], low["ratio_after"]),
        ranges.cases["ratio_after"].sort()[[0, -1]],
    )
    assert_says(told.headline, *levels[:2], 3, levels[2])
    assert_says(" ".join(figure for figure, _ in told.key_figures).replace("−", "-"), *levels, *ends)
    assert_says(losses, 3, *three(low["scenario_loss"] + low["income"], low["contagion_loss"], low["income"]))
    severe = knockon.project(dated, preset="papers", **given).years.row(-1, named=True)
    assert_says(span.replace("−", "-"), 36, *ends, severe["ratio_after"])
    assert (severe["defaults"], "every one fails" in span) == (14, True)
    first = banks.sort("breach_year", nulls_last=True, maintain_order=True)["name"][0]
    assert breaches.startswith(f"Of 14 banks, {banks['breach'].count()} breach the minimum of 8%: {first}")
    assert f"{ranges.banks['breach_share'].is_between(0, 1, 'none').sum()} other banks breach" in cases
    lost = alone.sectors.filter(year=3)["scenario_loss"].sort(descending=True)
    assert_says(sector, *three(lost[0]), *lost[:3] / lost.sum())
    worst = (
        knockon.rank(dated, only="layer=bank", date=now, **preset).scenarios.sort("contagion_index").row(-1, named=True)
    )
    assert_says(single, *three(worst["loss_bank"]), worst["contagion_index"] / 100)
    moved = knockon.changes(dated, **given, **preset).changes.row(0, named=True)
    split = three(*sorted((abs(moved[name]) for name in ("exposures", "buffers")), reverse=True))
    assert_says(
        change,
        30,
        2025,
        *three(moved["before"]),
        3,
        *three(moved["after"]),
        abs(moved["after"] / moved["before"] - 1),
        *split,
    )
    amounts = parts["with_capital"].options["add_capital"]
    helped = knockon.project(dated, add_capital=amounts, **given).years.row(-1, named=True)
    whole = sum(float(text.partition(":")[2]) for text in amounts)
    assert_says(
        capital,
        *three(whole),
        len(amounts),
        helped["ratio_after"],
        levels[2],
        *three(helped["contagion_loss"], low["contagion_loss"]),
    )
    claim = alone.claims.filter(year=3).row(0, named=True)
    halved = knockon.project(
        dated, exposure={(claim["creditor"], claim["debtor"]): claim["amount"] / 2}, **given
    ).troughs
    assert claim["creditor"] == banks["id"][0]
    assert_says(
        cut,
        *three(claim["amount"]),
        halved.filter(id=claim["creditor"])["lowest_ratio"].item(),
        banks["lowest_ratio"][0],
    )
    steps = told.topics[0].charts[1].bars
    assert [bar.label for bar in steps] == [
        "Today",
        "Losses on loans",
        "Income",
        "Risk-weighted assets",
        "Contagion",
        "In year 3",
    ]
    assert steps[-1].marks[0].end == pytest.approx(levels[2])
    for part in parts.values():
        for figure in view_of(part).figures(part):
            assert "hare of buffers" not in str(specification(partial(figure.draw, [now]))), figure.name


def test_the_share_of_buffers_is_not_the_weighted_mean():
    system = banks({"thin": 2, "thick": 98}, ("thin", "thick", 2), total_assets=[100, 100])
    result = knockon.rank(system)
    assert result.scenarios["risk_bank"][0] == 0.5
    assert result.findings[0].endswith("By contagion, banks lose 2.000 (2.0% of their buffers).")


def test_when_the_shock_fails_everybody_that_comes_first():
    system, shock = knockon.generate(dates=1).keep("layer=bank"), {"asset_shock": "all:0.3"}
    opening, contagion, *_ = knockon.stress(system, **shock).findings
    assert re.search(r"all 123 banks \(.*\) default at once. Directly, banks lose [\d,]+ \(\d{3}% of their", opening)
    assert "nobody standing" in contagion
    assert knockon.marginal(system, **shock).findings[0].startswith("Everybody defaults at once")
    assert "123 of 123 agents are in default" in knockon.reverse(system, target=0.1, **shock).warnings[-1]
    assert "123 at once" in " ".join(knockon.stress(knockon.System(system.agents), samples=2, **shock).findings)


def test_when_nobody_fails_or_there_is_one_bank():
    assert knockon.stress(banks({"a": 1}), shock="a:0").findings[:2] == [
        "Under the shock (a:0), nobody defaults at once. Directly, nothing is lost.",
        "Contagion adds no loss to that.",
    ]
    assert "1 bank (a) defaults at once" in knockon.stress(banks({"a": 1}), default="a").findings[0]
    assert knockon.rank(banks({"a": 1})).findings == ["No default spreads any stress under this model."]
    weightless = banks({"a": 1, "b": 1}, ("a", "b", 0.5), value=[0, 1])
    assert "have no weight" in knockon.rank(weightless).findings[0]


@pytest.mark.parametrize(
    ("goal", "words"), [({"budget": 10}, "No split of the budget was found"), ({"target": 0.1}, "meets the target")]
)
def test_capital_that_cannot_help_is_not_handed_out(goal, words):
    result = knockon.capital(banks({"a": 1, "b": 1}, ("a", "b", 0.5)), default="all", **goal)
    assert (result.outcome["capital"].item(), words in result.findings[0]) == (0, True)
    assert result.findings[1] == "Banks in default: 2."


def test_a_tie_is_called_one():
    pair = banks({"a": 1, "b": 1}, ("a", "b", 0.5), ("b", "a", 0.5), sector=["x", "y"])
    both = {"scenario": ["x", "y"], "who": ["a", "b"], "stress": [0.5, 0.5]}
    for result in (
        knockon.rank(pair),
        knockon.stress(pair, scenarios=both),
        knockon.sweep(pair, steps=2),
        knockon.marginal(pair, shock="all:0.1"),
        knockon.reverse(pair, target=0.9),
        knockon.topology(pair),
        knockon.monitor(banks(dict.fromkeys("abc", 1), ("a", "b", 1), ("b", "c", 1), ("c", "a", 1))),
    ):
        assert "(tied with " in " ".join(result.findings), result.command


def test_withdrawn_funding_and_a_firm_past_its_equity_are_told():
    plain = knockon.stress(bank_and_firm(), shock="firm:0.1")
    assert (plain.warnings, "makes up all of the firms' loss" in plain.findings[1]) == ([], True)
    agents = bank_and_firm().agents.with_columns(equity=pl.Series([10, 3]))
    system = knockon.System(agents, bank_and_firm().exposures)
    result = knockon.stress(system, shock="firm:0.79")
    assert result.scenarios["loss"].item() > system.exposures["amount"].sum()
    assert "more than all exposures together" in result.warnings[0]
    for result in (knockon.stress(system, shock="firm:0.1"), knockon.rank(system, only="bank")):
        assert "lose more than their equity and still count as standing" in result.warnings[0]
    assert knockon.stress(system, shock="firm:0.01").warnings == []


def test_a_saturated_ranking_says_so_and_what_to_try(shared):
    folder = shared / "data" / "eu-banks-2025"
    result = knockon.rank(folder, by="sector", date="last")
    assert_says(result.findings[1], (result.scenarios["risk_bank"] > 0.9).sum(), 19, 0.9)
    assert result.findings[1].startswith("The ranking is saturated: 7 of")
    assert result.plot("first_round") is not None
    assert "saturated" not in " ".join(knockon.rank(folder, by="sector", date="last", recovery=0.6).findings)
