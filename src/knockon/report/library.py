"""Vega and Vega-Lite as one script, to go inside the page."""

import os
import re
import uuid
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def chart_library() -> str:
    """Bundling takes seconds, so the script is kept in the user's cache folder. It holds none of their data."""
    stored = None
    with suppress(OSError, RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        stored = Path(home, "knockon", f"vega-{version('vl-convert-python')}.js")
        return stored.read_text(encoding="utf-8")

    import vl_convert

    bundle = vl_convert.javascript_bundle()  # type: ignore[call-arg]
    script = re.sub(r"<(/script|!--)", r"\\x3c\1", bundle, flags=re.IGNORECASE)
    if stored is not None:
        with suppress(OSError):
            stored.parent.mkdir(parents=True, exist_ok=True)
            draft = stored.with_name(uuid.uuid4().hex)
            draft.write_text(script, encoding="utf-8")
            draft.replace(stored)
    return script
