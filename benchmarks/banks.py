"""1,000 banks with 8 links each, against plain SciPy and the R package NetworkRiskMeasures."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import knockon
from benchmarks.measure import check_sample, network_of, plain_levels, show, timed

_IN_R = """
suppressMessages(library(NetworkRiskMeasures))
agents <- read.csv("agents.csv"); rows <- read.csv("exposures.csv")
owed <- sparseMatrix(match(rows$creditor, agents$id), match(rows$debtor, agents$id), x = rows$amount,
                     dims = rep(nrow(agents), 2), dimnames = list(agents$id, agents$id))
took <- system.time(found <- summary(contagion(owed, agents$buffer, weights = agents$total_assets,
                    method = "debtrank", abs.tol = 1e-12, max.it = 100000, verbose = FALSE)))[["elapsed"]]
cat(took, format(max(found$summary_table$additional_stress), digits = 15))
"""


def interbank(banks=1000, links=8, radius=0.8):
    random = np.random.default_rng(0)
    creditor = np.arange(banks).repeat(links)
    debtor = (creditor + np.concatenate([1 + random.choice(banks - 1, links, False) for _ in range(banks)])) % banks
    ids, buffer = pl.Series([f"b{bank:04}" for bank in range(banks)]), random.lognormal(3, 1, banks)
    agents = pl.DataFrame({"id": ids, "buffer": buffer, "total_assets": 20 * buffer})
    amount = buffer[creditor] * random.lognormal(0, 1, len(creditor))
    exposures = pl.DataFrame({"creditor": ids[creditor], "debtor": ids[debtor], "amount": amount})
    found = knockon.check(knockon.System(agents, exposures)).summary["spectral_radius"][0]
    return knockon.System(agents, exposures.with_columns(amount=amount * radius / found))


def in_r(code, system):
    """The numbers that the code prints, or None without R and the package."""
    probe = ["Rscript", "-e", "library(NetworkRiskMeasures)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("  NetworkRiskMeasures is not installed, so it is not timed.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        system.save(folder)
        Path(folder, "peer.R").write_text(code)
        return list(map(float, subprocess.check_output(["Rscript", "peer.R"], cwd=folder).split()))


def run():
    for radius in (0.8, 1.5):
        system = interbank(radius=radius)
        network = network_of(system)
        ours, result = timed(lambda system=system: knockon.rank(system), 7)
        plain, _ = timed(lambda v=network.vulnerability: [plain_levels(v, shock) for shock in np.eye(1000)], 2)
        detail = f"{ours:.3f} s against {plain:.2f} s"
        show(f"rank at radius {radius}: faster than plain iteration", plain / ours, "times", at_least=10, detail=detail)
        check_sample(network, result.scenarios)
        if peer := in_r(_IN_R, system):
            np.testing.assert_allclose(peer[1], result.scenarios["systemic_risk"][0], atol=1e-9)
            show("  faster than NetworkRiskMeasures", peer[0] / ours, "times", at_least=50, detail=f"{peer[0]:.1f} s")
    command = [sys.executable, "-m", "knockon", "--help"]
    show("knockon --help", timed(lambda: subprocess.run(command, check=True, capture_output=True), 5)[0], "s", 0.5)
