"""Altair takes a second to import, and a terminal summary needs no chart. Views draw through this instead."""

import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

try:
    Path.home()
except RuntimeError:  # Altair cannot be imported without a home, though it writes nothing there
    os.environ["USERPROFILE" if os.name == "nt" else "HOME"] = os.devnull


class _Lazy:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import altair as alt

    from knockon.report import charts
    from knockon.report.charts import Chart
else:
    Chart = object
    alt, charts = _Lazy("altair"), _Lazy("knockon.report.charts")

__all__ = ["Chart", "alt", "charts"]
