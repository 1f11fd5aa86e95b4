import sys

from benchmarks import banks, register
from benchmarks.measure import MISSED
from knockon.engine.workers import usable_cores

SUITES = {
    "banks": banks.run,
    "register": register.run,
    "linked": register.run_linked,
    "loading": register.run_loading,
    "tenfold": register.run_tenfold,
}

chosen = sys.argv[1:] or list(SUITES)
if unknown := set(chosen) - set(SUITES):
    sys.exit(f"There is no suite {unknown.pop()}. Choose from {', '.join(SUITES)}.")
print(f"All networks are synthetic. Cores: {usable_cores()}.")
for name in chosen:
    print(f"\n{name}")
    SUITES[name]()
print(f"\nTargets missed: {len(MISSED)}")
