"""Many scenarios, totals only: the ranking solvers. `ranking` is the way in."""
