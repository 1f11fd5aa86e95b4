import datetime as dt

import pytest

import knockon


def load(folder, settings, **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    (folder / "knockon.toml").write_text(settings)
    return knockon.load(folder)


def test_brazils_raw_exports(brazil):
    system = knockon.load(brazil)
    assert system.dates == [dt.date(2014, 12, 31), dt.date(2015, 12, 31)]
    banks = system.agents.filter(date=system.dates[-1])
    solvent = banks.filter(banks["equity"] > 0)
    assert (banks.height, solvent.height) == (134, 133)
    assert (solvent["total_assets"].sum(), solvent["equity"].sum()) == (8_024_643_496, 540_013_190)
    assert banks.filter(id="49906").select("interbank_claims", "interbank_debts").row(0) == (352_714_617, 41_482_548)
    assert "2015_12_1_resumo.csv: 134 rows kept of 1,508." in knockon.check(system).notes


def test_agents_merge_other_tables_stack_and_those_left_out_stay_out(tmp_path):
    settings = """
        [[agents]]
        file = "first.csv"
        set = { date = 2020-12-31 }
        keep = { kind = "b" }
        [[agents]]
        file = "second.csv"
        set = { date = "2021Q4" }
        [[agents]]
        file = "names.csv"
        [[exposures]]
        file = ["loans.csv", "bonds.csv"]
        [[prepare]]
        step = "guarantee_deposits"
        amount = 1
        changes = { 2021-01-01 = 2 }
        [options]
        model = "debtrank"
        recovery = 0.5
    """
    system = load(
        tmp_path,
        settings,
        first="id,equity,kind\na,10,b\nb,10,b\nc,10,n\n",
        second="id,equity\na,20\nb,20\nc,20\n",
        names="id,name\na,Alpha\nc,Gamma\n",
        loans="lender,borrower,amount\na,b,4\na,c,4\n",
        bonds="creditor,debtor,amount\na,b,1\n",
    )
    assert system.agents["name"].to_list() == ["Alpha", None, "Alpha", None, "Gamma"]
    assert knockon.rank(system, only="b").scenarios["loss"].to_list() == pytest.approx([2, 1.5])
    assert knockon.rank(system, only="b", recovery=0).scenarios["loss"].to_list() == pytest.approx([4, 3])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            '[[agents]]\nfile = "agents.csv"\nseperator = ";"',
            r'\[\[agents\]\] entry 1: unknown key "seperator". Did you mean "separator"',
        ),
        ('[[agent]]\nfile = "agents.csv"', 'unknown key "agent"'),
        ("[options]\nrecovry = 0.4", r'\[options\]: unknown key "recovry"'),
        ('[[prepare]]\nstep = "consolidate"\nbye = "x"', 'unknown key "bye". Did you mean "by"'),
        ('[[prepare]]\nstep = "merge"', 'step cannot be "merge"'),
        ('[[prepare]]\nstep = "keep"\nwho = "z"', r'\[\[prepare\]\] entry 1: keep "z" matches nobody'),
        ("[[agents]]\ndecimal = ','", 'the key "file" is missing'),
        ('[[agents]]\nfile = "agents.csv"\ndecimal = ";"', 'decimal cannot be ";"'),
        ('[[agents]]\nfile = "agents.csv"\nencoding = "klingon"', 'no encoding "klingon"'),
        ('[[agents]]\nfile = "agents.csv"\ncolumns = { equity = "Equty" }', 'no column "Equty"'),
        (
            '[[agents]]\nfile = ["agents.csv", "other.csv"]',
            'gives "a" the equity "1.0", but other.csv, row 2 gives "2.0"',
        ),
        ('[[agents]]\nfile = "gone.csv"', "There is no file"),
        ('[[agents]]\nfile = "20*.csv"', "no file matches"),
        ("format_version = 2", "Upgrade Knockon"),
        ("[[agents]\n", "not valid TOML.*line 1"),
    ],
)
def test_mistakes_are_named(tmp_path, settings, message):
    with pytest.raises(knockon.KnockonError, match=message):
        load(tmp_path, settings, agents="id,equity\na,1\n", other="id,equity\na,2\n")


def test_a_failed_step_names_the_settings_that_were_given(tmp_path):
    (tmp_path / "agents.csv").write_text("id,equity\na,1\n")
    (tmp_path / "other.toml").write_text('[[prepare]]\nstep = "keep"\nwho = "z"')
    with pytest.raises(knockon.OptionError, match=r"^other.toml, \[\[prepare\]\] entry 1"):
        knockon.load(tmp_path / "other.toml")


def test_files_that_are_not_read_are_named(tmp_path):
    (tmp_path / "agents.csv").write_text("id,equity\na,1\n")
    (tmp_path / "exposure.csv").write_text("creditor,debtor,amount\n")
    assert "Not read: exposure.csv" in knockon.load(tmp_path).warnings[0]
    (tmp_path / "agents.tsv").write_text("id\tequity\na\t1\n")
    with pytest.raises(knockon.DataError, match=r"has both agents.csv and agents.tsv"):
        knockon.load(tmp_path)
