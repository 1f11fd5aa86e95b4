"""The summary as brief.pdf."""

import json
from dataclasses import asdict

from knockon.report.renderer import render
from knockon.report.summary import Summary
from knockon.support.version import __version__
from knockon.support.wording import counted


def typeset(summary: Summary, warnings: int) -> bytes | None:
    """None if it cannot be made, which the user is told."""
    topics = [asdict(topic) | {"charts": [chart.laid_out() for chart in topic.charts]} for topic in summary.topics]
    caution = f", and {counted(warnings, 'warning')} to read with these figures" if warnings else ""
    footer = f"Made by Knockon {__version__}. The full study is in report.html{caution}."
    # As data, never as markup: that is what keeps a name text.
    content = json.dumps(asdict(summary) | {"topics": topics, "footer": footer}, ensure_ascii=False)
    return render([("brief", {"content": content.encode(errors="replace").decode()})])[0]
