"""Scenarios over years, against a slow version that works through them one at a time."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from polars.testing import assert_frame_equal

import knockon
from knockon.models.catalogue import MODELS
from knockon.report.parts import view_of
from tests import reference
from tests.analyses.test_rates_in_scenarios import economy, rows
from tests.profiles import cases
from tests.support import banks, seeds

YEARS = range(2026, 2030)
RECOVERY, FAIL_AT, HAIRCUT, COSTS = 0.3, 0.045, 0.4, 0.8
MIXES = {
    "preset": {},
    "preset with fire sales": {"fire_sales": True},
    "differential": {"equity_volatility": None},
    "differential with fire sales": {"equity_volatility": None, "fire_sales": True},
    "default-cascade": {"model": "default-cascade"},
    "debtrank-nonlinear": {"model": "debtrank-nonlinear"},
    "debtrank-original": {"model": "debtrank-original"},
    "funding-cascade": {"model": "funding-cascade", "alpha": 1, "haircut": HAIRCUT},
    "clearing": {"model": "clearing", "external_recovery": COSTS},
}


class Economy:
    """Banks come first. The scenario is hard enough for some to fail, and leaves others room to recover."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.banks, firms = banks, firms = random.integers(2, 6), random.integers(2, 7)
        size = banks + firms
        self.ids, self.is_bank = [f"a{at:02}" for at in range(size)], np.arange(size) < banks
        self.rwa = np.where(self.is_bank, random.uniform(80, 120, size), np.nan)
        self.capital = np.where(self.is_bank, self.rwa * random.uniform(0.085, 0.16, size), random.uniform(8, 20, size))
        self.assets = np.where(self.is_bank, 300.0, 130.0)
        self.sector = np.where(self.is_bank, "", random.choice(["x", "y"], size))
        self.owed = (random.random((size, size)) < 0.5) * random.uniform(1, 12, (size, size)) * (1 - np.eye(size))
        self.owed[banks:, banks:] = 0
        self.held, self.cash = self.is_bank * random.uniform(5, 40, size), random.uniform(0, 8, (2, size))
        shape = len(YEARS), size
        self.loss = self.is_bank * random.uniform(-1, 5, shape) * (random.random(shape) < 0.7)
        self.income = self.is_bank * random.uniform(-0.5, 5, shape)
        self.growth = self.is_bank * random.uniform(-0.05, 0.15, shape)
        self.by_sector, self.own = (
            random.uniform(0, 0.2, (len(YEARS), 2)),
            random.choice([0, 0.3, 1], len(YEARS), p=[0.5, 0.4, 0.1]),
        )
        self.rate = np.where(self.is_bank, 0, self.by_sector[:, (self.sector == "y") * 1])
        self.rate[:, -1] = self.own

    @property
    def system(self):
        agents = {"id": self.ids, "layer": np.where(self.is_bank, "bank", "firm"), "sector": self.sector}
        agents |= {"equity": self.capital, "rwa": self.rwa, "total_assets": self.assets}
        agents |= {"liquidity_surplus": self.cash[0], "saleable_assets": self.cash[1]}
        creditor, debtor = np.nonzero(self.owed)
        sides = {"creditor": np.take(self.ids, creditor), "debtor": np.take(self.ids, debtor)}
        return knockon.System(
            pl.DataFrame(agents),
            pl.DataFrame({**sides, "amount": self.owed[creditor, debtor]}),
            holdings={"agent": self.ids[: self.banks], "asset": ["b"] * self.banks, "amount": self.held[: self.banks]},
            assets={"asset": ["b"], "depth": [2000.0]},
        )

    @property
    def table(self):
        found = []
        for at, year in enumerate(YEARS):
            rates = {f"sector={name}": self.by_sector[at, int(name == "y")] for name in set(self.sector) - {""}}
            found += [
                {"year": year, "who": who, "default_rate": rate}
                for who, rate in (rates | {self.ids[-1]: self.own[at]}).items()
            ]
            for bank in range(self.banks):
                own = {"year": year, "who": self.ids[bank], "loss": self.loss[at, bank] / 2}
                found += [own | {"income": self.income[at, bank]}, own | {"rwa_growth": self.growth[at, bank]}]
        return pl.DataFrame(found[::-1], infer_schema_length=None).with_columns(scenario=pl.lit("s"))

    def year_by_year(self, options):
        """For each year, the banks' figures."""
        model, is_bank = options.get("model", "feedback"), self.is_bank
        point = 0 if model == "clearing" else FAIL_AT
        buffer = np.where(
            is_bank, self.capital - point * self.rwa, self.capital if model == "clearing" else self.assets
        )
        good, rwa, net, failed = 1.0, self.rwa, 0.0, np.zeros(len(buffer), bool)
        for at in range(len(YEARS)):
            good, rwa = good * (1 - self.rate[at]), rwa * (1 + self.growth[at])
            figures = np.array([self.loss[at], -self.income[at]])
            net = net + np.where(failed, figures.clip(0), figures).sum(axis=0)
            start = 1 - good + (net + point * np.nan_to_num(rwa - self.rwa)) / buffer
            solve = self._clearing if model == "clearing" else self._spread
            on_loans, gross, fails = solve(options, buffer, start, failed, good == 0)
            failed = failed | fails
            after = (self.capital - net - gross) / rwa
            yield {
                "scenario_loss": net + on_loans,
                "contagion_loss": gross - on_loans,
                "ratio_scenario": (self.capital - net - on_loans) / rwa,
                "ratio_after": after,
                "shortfall": ((0.08 - after) * rwa).clip(0),
                "defaulted": failed,
                "denominator": rwa,
            }

    def _spread(self, options, buffer, start, failed, _):
        model, is_bank = options.get("model", "feedback"), self.is_bank
        credit = (1 - RECOVERY) * self.owed
        crunch = self.owed.T * np.outer(~is_bank, is_bank) * (model == "feedback")
        matrix, own, start = (
            (credit + crunch) / buffer[:, None],
            start.clip(0, 1),
            np.where(failed, 1, start.clip(None, 1)),
        )
        sheets = {bank: (buffer[bank], self.capital[bank], 300, 0.3) for bank in range(self.banks)}
        g = {"debtrank-nonlinear": lambda s: s * np.exp(s - 1), "debtrank-original": lambda s: s}.get(
            model, lambda s: 1.0 * (s >= 1)
        )
        if model == "feedback":
            g = (lambda s: s) if "equity_volatility" in options else reference.valuation(sheets)
        on_loans, market = credit @ (g(own) * ~is_bank), None
        if model == "funding-cascade":
            return on_loans, *reference.funding_cascade(
                matrix, self.owed.T, start, buffer, self.cash[0], HAIRCUT, self.cash[1]
            )
        if options.get("fire_sales"):
            limit = np.maximum(33, self.assets / self.capital)
            market = {
                "holdings": self.held[:, None],
                "buffer": buffer,
                "impact": "linear",
                "steepness": np.array([1 / 2000]),
            }
            market |= {"headroom": (limit * self.capital - self.assets).round(9), "gearing": (limit - 1) * buffer}
        if model == "debtrank-original":
            arriving = reference.at_home(matrix, start, model)
        else:
            arriving = reference.any_mix(matrix, start, g, market=market)
        return on_loans, buffer * arriving, start + arriving >= reference.AT_DEFAULT

    def _clearing(self, _, buffer, start, failed, told):
        owes, outside = self.assets - buffer, self.assets - self.owed.sum(axis=1) - start * buffer

        def paid_after(paid, failed):
            receipts = self.owed @ paid
            is_short = failed | (outside + receipts < owes * (1 - 1e-12))
            return np.where(told, 0, np.where(is_short, ((COSTS * outside + receipts) / owes).clip(None, 1), 1))

        paid = np.ones(len(buffer))
        on_loans = self.owed @ ((1 - paid_after(paid, False)) * ~self.is_bank)
        for _ in range(300):
            paid = paid_after(paid, failed)
        return on_loans, self.owed @ (1 - paid), start + self.owed @ (1 - paid) / buffer >= reference.AT_DEFAULT


def options_of(mix):
    return {"preset": "supervisory", **MIXES[mix]} | ({} if mix == "clearing" else {"recovery": RECOVERY})


@pytest.mark.slow_after_first
@pytest.mark.parametrize("mix", MIXES)
@cases(5)
@given(seed=seeds)
def test_it_agrees_with_a_slow_version_year_by_year(mix, seed):
    case = Economy(seed)
    result = knockon.project(case.system, scenarios=case.table, **options_of(mix))
    expected = [{name: each[: case.banks] for name, each in year.items()} for year in case.year_by_year(MIXES[mix])]
    for year, figures, whole in zip(YEARS, expected, result.years.rows(named=True), strict=True):
        for name, values in figures.items():
            np.testing.assert_allclose(
                result.banks.filter(year=year)[name], values, atol=1e-7, err_msg=f"{name} {year}"
            )
        ratio, size = figures["ratio_after"], figures["denominator"]
        counts = year, figures["defaulted"].sum(), (ratio <= 0.08).sum(), ratio @ size / size.sum()
        assert [whole[name] for name in ("year", "defaults", "breaches", "ratio_after")] == pytest.approx(counts)
    ratios, troughs = np.array([each["ratio_after"] for each in expected]), result.troughs.sort("id")
    np.testing.assert_allclose(troughs["lowest_ratio"], ratios.min(axis=0), atol=1e-9)
    assert troughs["lowest_year"].to_list() == [YEARS[at] for at in ratios.argmin(axis=0)]
    assert troughs["breach_year"].to_list() == [
        YEARS[low.argmax()] if low.any() else None for low in (ratios <= 0.08).T
    ]
    on_loans = result.years["scenario_loss"] - result.years["direct_loss"]
    by_sector = result.years.join(
        result.sectors.group_by("year").agg(own=pl.col("scenario_loss").sum()),
        on="year",
        how="left",
        maintain_order="left",
    )
    np.testing.assert_allclose(by_sector["own"].fill_null(0), on_loans, atol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", MODELS)
@cases(3)
@given(seed=seeds)
def test_one_year_equals_stress(model, seed):
    case, options = Economy(seed), {"model": model, "preset": ("papers", "supervisory")[seed % 2], "loss": "a00:1"}
    options |= {"alpha": 0.3} if model == "liquidity" else {}
    options |= {"price_shock": "b:0.02", "fire_sales": model == "feedback"}
    table = case.table.filter(year=2026)
    projected = knockon.project(case.system, scenarios=table, **options)
    stressed = knockon.stress(case.system, scenarios=table.drop("year"), **options)
    for own, other in ((projected.banks, stressed.agents.filter(layer="bank")), (projected.years, stressed.ratios)):
        shared = [name for name in own.columns if name in other.columns]
        assert len(shared) > 10
        assert_frame_equal(own.select(shared), other.select(shared), rel_tol=1e-9, abs_tol=1e-9)


def yearly(*each, columns="year who loss income"):
    return rows(*each, columns=columns)


def test_a_failed_bank_stays_failed_and_one_with_income_recovers():
    table = yearly((1, "A", 8.0, 0.0), (1, "B", 9.0, 0.0), (2, "A", 1.0, 50.0), (2, "B", 0.0, 6.0), (3, "A", -9.0, 0.0))
    result = knockon.project(economy(), scenarios=table, channel_off="funding")
    assert result.banks.filter(id="A").select("defaulted", "scenario_loss", "stress").rows() == [
        (True, 8, 1),
        (True, 9, 1),
        (True, 9, 1),
    ]
    lender = result.banks.filter(id="B")
    assert lender["contagion_loss"].to_list() == pytest.approx([4.5] * 3)
    assert (lender["breach"].to_list(), lender["ratio_after"][1]) == (["contagion", None, None], pytest.approx(0.125))
    assert result.troughs.select("id", "breach", "breach_year", "default_year").rows() == [
        ("A", "shock", 1, 1),
        ("B", "contagion", 1, None),
    ]


def test_a_loss_of_value_reverses():
    result = knockon.project(economy(), scenarios=yearly((1, "A", 7.0, 0.0), (2, "A", 0.0, 7.0)), channel_off="funding")
    assert result.years["contagion_loss"][0] > 1
    assert result.years.select("contagion_loss", "ratio_after").row(1) == pytest.approx((0, 0.16))


def test_a_bank_that_contagion_keeps_from_earning_breaches_only_through_contagion():
    table = yearly((1, "A", 9.0, 0.0), (1, "B", 11.5, 0.0), (2, "B", 5.0, 6.0))
    troughs = knockon.project(economy(), scenarios=table).troughs
    assert troughs.filter(id="B").select("breach", "lowest_ratio_scenario").row(0) == (
        "contagion",
        pytest.approx(0.085),
    )


def test_a_firm_that_contagion_brings_down_stays_contagion():
    system = economy(total_assets=[200.0, 200, 15, 50, 50])
    result = knockon.project(system, scenarios=yearly((1, "A", 8.0, 0.0), (2, "A", 0.0, 1.0)))
    assert result.sectors["scenario_loss"].sum() == 0
    assert result.sectors.filter(sector="Farms")["contagion_loss"].to_list() == pytest.approx([0.45 * (20 + 2)] * 2)


def test_a_weak_bank_counts_in_breaches_and_earns_nothing_after_its_first_year():
    system = economy(capital=[4.0, 20, None, None, None])
    result = knockon.project(system, scenarios=yearly((1, "A", 1.0, 0.5), (2, "A", 1.0, 9.0)), channel_off="funding")
    assert result.years.select("defaults", "breaches", "shortfall", "weak_banks").rows() == [
        (1, 1, 4.5, 1),
        (1, 1, 5.5, 1),
    ]
    assert result.troughs["breach"].to_list() == ["before", None]


def test_each_figure_less_the_baselines():
    adverse = yearly((1, "A", 3.0, 1.0), (2, "A", 3.0, 1.0), (3, "A", 0.0, 0.0))
    table = pl.concat([adverse, adverse.head(2).with_columns(scenario=pl.lit("base"), loss=1.0)])
    result = knockon.project(economy(), scenarios=table, baseline="base")
    assert result.years["scenario_loss_over_baseline"].to_list() == pytest.approx([2, 4, None, 0, 0])
    assert result.banks.filter(id="A")["ratio_scenario_over_baseline"][1] == pytest.approx(-0.04)
    hidden = result.anonymised()
    assert hidden.years.filter(scenario=hidden.options["baseline"]).height == 2
    assert (hidden.claims, hidden.options["baseline"][:8]) == (None, "Scenario")
    with pytest.raises(knockon.OptionError, match='Did you mean "base"'):
        knockon.project(economy(), scenarios=table, baseline="bas")


@pytest.mark.parametrize(
    "labels",
    [
        ["9", "10", "11"],
        ["Y9", "Y10", "Y11"],
        ["2026/27", "2027/28", "2028/29"],
        ["2026-12-31", "2027-12-31", "2028-12-31"],
        ["2026Q3", "2026Q4", "2027Q1"],
        ["30/06/2026", "31/12/2026", "30/06/2027"],
    ],
)
def test_years_are_put_in_order_and_none_may_be_missing(labels):
    table = yearly(*((label, "A", 1.0, 0.5) for label in labels[::-1]))
    assert knockon.project(economy(), scenarios=table).years["year"].cast(str).to_list() == labels
    gap = pl.concat([table.with_columns(scenario=pl.lit("whole")), table[[0, 2]]])
    with pytest.raises(knockon.DataError, match=f'row 4: year "{labels[2]}" follows {labels[0]} .* a year is missing'):
        knockon.project(economy(), scenarios=gap)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (rows(("A", 1.0), columns="who loss"), "has no years. Add a column year"),
        (yearly((1, "A", 1.0, 0.0), (None, "B", 1.0, 0.0)), "row 2: year is blank"),
        (yearly(("2026", "A", 1.0, 0.0), ("later", "B", 1.0, 0.0)), 'row 2: year "later" is not a year'),
        (yearly(("2026", "A", 1.0, 0.0), ("FY2026", "B", 1.0, 0.0)), 'row 2: year "FY2026" is the same year as "2026"'),
        (
            yearly((2026, "f", 0.1), (2026, "f", 0.2), columns="year who default_rate"),
            'row 2 gives "f" a second default_rate for the year 2026, after scenarios, row 1',
        ),
    ],
)
def test_years_that_cannot_be_followed_are_refused(table, said):
    with pytest.raises(knockon.DataError, match=said):
        knockon.project(economy(), scenarios=table)


@pytest.mark.parametrize(
    ("losses", "income", "said"),
    [
        ([1, 2, 3], 1, ["as a running total would"]),
        ([1, 1.2, 1.4], 1, []),
        ([1, 3, 2], 1, []),
        ([1, 1, 1], 0, ['There is no income in "s". Losses then pile up year after year, with nothing to offset them']),
        ([1, -1, 1], 0, []),
        ([1, None, 1], 1, ['"B" has no row between 1 and 3']),
    ],
)
def test_figures_that_look_wrong_are_told(losses, income, said):
    given = [
        (year, who, float(loss or 0), float(income))
        for year, loss in enumerate(losses, 1)
        for who in "AB"
        if loss or who == "A"
    ]
    warnings = knockon.project(economy(), scenarios=yearly(*given)).warnings
    assert len(warnings) == len(said)
    assert all(words in warning for words, warning in zip(said, warnings, strict=True))


def test_a_wide_table_and_one_that_adds_up_are_followed_alike(tmp_path):
    (tmp_path / "wide.csv").write_text("scenario,who,Default rate 2026 (%),Default rate 2027 (%)\ns,layer=firm,10,20\n")
    (tmp_path / "long.csv").write_text("scenario,year,who,default_rate\ns,2026,layer=firm,10%\ns,2027,layer=firm,0.2\n")
    (tmp_path / "knockon.toml").write_text('[[scenarios]]\nfile = "long.csv"\nadd_up = true\n')
    for name in ("wide.csv", "long.csv"):
        losses = knockon.project(economy(), scenarios=tmp_path / name).years["scenario_loss"]
        assert losses.to_list() == pytest.approx([0.45 * 60 * 0.1, 0.45 * 60 * 0.28])
    with pytest.raises(knockon.DataError, match="default_rate does not add up"):
        knockon.stress(economy(), scenarios=tmp_path / "long.csv")


@pytest.mark.slow
@given(seeds)
def test_sensitivity_and_changes_follow_the_projection(seed):
    case = Economy(seed)
    ranges = knockon.sensitivity(case.system, scenarios=case.table, vary=["recovery=0.1", "equity-volatility=0"])
    lowest = []
    for row in ranges.cases.rows(named=True):
        own = knockon.project(
            case.system, scenarios=case.table, recovery=row["recovery"], equity_volatility=row["equity_volatility"]
        )
        years, troughs = own.years, own.troughs.sort("id")
        worst = (
            years["contagion_loss"].max(),
            years["ratio_after"].min(),
            years["defaults"][-1],
            troughs["breach"].count(),
        )
        assert [row[name] for name in ("contagion_loss", "ratio_after", "defaults", "breaches")] == pytest.approx(worst)
        assert row["lowest_year"] == years["year"][years["ratio_after"].arg_min()]
        lowest.append(troughs["lowest_ratio"])
    np.testing.assert_allclose(ranges.banks.sort("id")["lowest_ratio"], np.min(lowest, axis=0))
    dates = pl.DataFrame({"date": ["2024-12-31", "2025-12-31"]})
    dated = knockon.System(
        *(
            each.drop("date", strict=False).join(dates, how="cross")
            for each in (case.system.agents, case.system.exposures)
        )
    )
    changed = knockon.changes(dated, scenarios=case.table, preset="supervisory").changes.row(0, named=True)
    last = knockon.project(case.system, scenarios=case.table).years.row(-1, named=True)
    assert changed["after"] == pytest.approx(last["scenario_loss"] - last["direct_loss"] + last["contagion_loss"])


def test_generated_paths_change_nothing_else_and_are_saved(tmp_path):
    plain, system = (knockon.generate(banks=8, firms=30, sectors=3, dates=2, add=add) for add in (None, "paths"))
    assert (plain.scenarios, system.agents.equals(plain.agents), system.warnings) == (None, True, [])
    system.save(tmp_path)
    result = knockon.project(tmp_path, date="last")
    assert (result.years["year"].to_list(), result.warnings) == (list(range(2026, 2031)) * 3, [])
    assert result.years.filter(year=2028)["ratio_after"].is_sorted(descending=True)
    assert_frame_equal(result.years, knockon.project(system, date="last", threads=1).years)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (
            yearly((1, "A", 8.0, 0.0), (1, "B", 9.0, 0.0), (2, "B", 0.0, 6.0)),
            [
                "starts at 16.00%, and is lowest in year 1: 7.50% before contagion and 5.25% after it.",
                "It ends at 8.25% in year 2.",
                "Of 2 banks, 2 breach it: A and B in year 1. Only through contagion: B in year 1.",
                "At most, in year 1, 5.500 of capital is missing.",
                "1 is back above the minimum by year 2. 1 bank fails: A in year 1.",
                "By year 1, banks lose 17.00 in the scenario itself and 4.500 through contagion.",
            ],
        ),
        (
            yearly((1, "all", 0.0, 1.0), (2, "all", 0.0, 1.0)),
            ["is never lower", "No bank breaches it", "No bank fails"],
        ),
        (yearly((2026, "A", 0.0, 0.0)), ["and is then 16.00% with or without contagion", "banks lose nothing"]),
        (yearly((1, "layer=bank", 99.0, 0.0), (2, "A", 0.0, 0.0)), ["2 banks fail: A and B in year 1"]),
        (
            yearly((1, "sector=Farms", 0.1), (1, "sector=Mines", 0.1), columns="year who default_rate"),
            ["50.0% comes from each of Farms and Mines"],
        ),
        (
            yearly((1, "h", 0.1), columns="year who default_rate"),
            ["All of the loss on loans comes from Mines", "spares sectors that have 50.0%"],
        ),
    ],
)
def test_its_words_at_the_extremes(table, said):
    result = knockon.project(economy(), scenarios=table, channel_off="funding")
    assert [words for words in said if words not in " ".join(result.findings)] == []
    for figure in view_of(result).figures(result):
        result.plot(figure.name).to_dict()


def test_banks_with_no_ratio_have_a_path_of_losses(tmp_path):
    result = knockon.project(
        banks({"a": 5, "b": 5}, ("a", "b", 2)), scenarios=yearly((1, "b", 3.0, 0.0), (2, "b", 3.0, 0.0))
    )
    assert "1 bank fails: b in year 2." in " ".join(result.findings)
    result.save(tmp_path, "xlsx")
    assert "The loss of banks, year by year" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert knockon.load_result(tmp_path).findings == result.findings
