import sys

from benchmarks import (
    analyses,
    banks,
    cluster,
    euro_area,
    explore,
    fire_sales,
    first_run,
    preset,
    projection,
    queries,
    register,
    runs,
    scale,
    simulate,
    supply,
    validation,
)
from benchmarks.measure import MISSED
from knockon.support.workers import usable_cores

SUITES = {
    "banks": banks.run,
    "register": register.run,
    "commands": scale.run_commands,
    "explore": explore.run,
    "models": scale.run_models,
    "many-banks": scale.run_many_banks,
    "firm-links": scale.run_firm_links,
    "supervision": register.run_supervision,
    "preset": preset.run,
    "project": projection.run,
    "fire-sales": fire_sales.run,
    "runs": runs.run,
    "general": fire_sales.run_general,
    "simulate": simulate.run,
    "supply": supply.run,
    "supply-far": supply.run_far_reaching,
    "supply-million": supply.run_million,
    "linked": register.run_linked,
    "loading": register.run_loading,
    "query": queries.run,
    "monitor": analyses.run_monitor,
    "sweep": analyses.run_sweep,
    "decisions": analyses.run_on_register,
    "reconstruct": analyses.run_reconstruct,
    "validation": validation.run,
    "study": analyses.run_study,
    "experiment": analyses.run_experiment,
    "first-run": first_run.run,
    "cluster": cluster.run,
    "euro-area": euro_area.run,
    "euro-area-preset": euro_area.run_preset,
    "euro-area-memory": euro_area.run_memory,
    "euro-area-study": euro_area.run_study,
    "tenfold": scale.run_tenfold,
}


if __name__ == "__main__":  # a Dask worker imports this module again
    chosen = sys.argv[1:] or list(SUITES)
    if unknown := set(chosen) - set(SUITES):
        sys.exit(f"There is no suite {unknown.pop()}. Choose from {', '.join(SUITES)}.")
    print(f"Networks are synthetic, unless a row calls them real. Cores: {usable_cores()}.")
    for name in chosen:
        print(f"\n{name}")
        SUITES[name]()
    print(f"\nTargets missed: {len(MISSED)}")
