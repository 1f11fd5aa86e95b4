"""Altair takes a second to import, and a terminal summary needs no chart. Views draw through this instead."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from knockon.support.lazy_import import LazyModule

try:
    Path.home()
except RuntimeError:  # Altair cannot be imported without a home, though it writes nothing there
    os.environ["USERPROFILE" if os.name == "nt" else "HOME"] = os.devnull

if TYPE_CHECKING:
    import altair as alt

    from knockon.report import charts
    from knockon.report.charts import Chart
else:
    Chart = object
    alt, charts = LazyModule("altair"), LazyModule("knockon.report.charts")

__all__ = ["Chart", "alt", "charts"]
