"""vl-convert and Typst, in a process of their own, which they end without a word if they lack memory."""

import base64
import hashlib
import json
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from itertools import product
from pathlib import Path

from knockon.support.cache import cache_folder, store
from knockon.support.notices import LOG, tell_once
from knockon.support.untyped import Json

# The SHA-256 of each version's bundle. A cached copy goes into a page only if it has it.
_LIBRARIES = {
    "1.8.0": "b11ae2116b4e9d1f5b2737febbc1ba91ea8ba36c110f5d14cefabaf401effa4d",
    "1.9.0": "3425bd951a44d478d0505c6b5d1e8d57656b6e9a4da7bfe88a718ce61d76e572",
}
_LACKING = {"library": "The page has no charts", "brief": "brief.pdf is not saved"}
_BRIEF = Path(__file__).with_name("templates") / "brief.typ"
_TYPE_SIZES = (11, 10.5, 10, 9.5, 9, 8.5)  # in points


def render(jobs: Sequence[tuple[str, Json]]) -> list[bytes | None]:
    """Each job is a format with its chart, "library", or "brief". What fails is None, and the user is told why."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=json.dumps(jobs).encode(),
            capture_output=True,
            env=environment,
        )
        answers = [json.loads(line) for line in done.stdout.split(b"\n")[:-1]]
        cause = "the renderer stopped, as it does under a limit on memory such as ulimit -v"
    except (OSError, ValueError) as error:
        answers, cause = [], f"the renderer could not be run ({error})"
    answers += [{"error": cause}] * (len(jobs) - len(answers))
    if errors := [answer["error"] for answer in answers if "error" in answer]:
        what = _LACKING.get(jobs[0][0], f"{len(errors)} of {len(jobs)} charts are not saved")
        LOG.warning("%s: %s. The tables are not affected.", what, errors[0])
    return [base64.b64decode(answer["made"]) if "made" in answer else None for answer in answers]


@cache
def chart_library() -> str | None:
    """Vega and Vega-Lite as one script, to go inside the page. Bundling takes seconds, so it is cached."""
    release = version("vl-convert-python").partition(".post")[0]
    path = folder / f"charts-{release}.js" if (folder := cache_folder()) and release in _LIBRARIES else None
    bundle = None
    if path is not None:
        with suppress(OSError):
            bundle = path.read_bytes()
    if bundle is not None and hashlib.sha256(bundle).hexdigest() != _LIBRARIES[release]:
        tell_once("The cached chart library has been changed, so it is made again.")
        bundle = None
    if bundle is None and (bundle := render([("library", {})])[0]) and path is not None:
        with suppress(OSError):
            if hashlib.sha256(bundle).hexdigest() == _LIBRARIES[release]:
                store(path, bundle)
    return None if bundle is None else re.sub(r"<(/script|!--)", r"\\x3c\1", bundle.decode(), flags=re.IGNORECASE)


def _typeset(content: str) -> bytes:
    """In the largest type at which it fits on two pages, with its leading topics on the first if that can be."""
    import typst

    for strict, size in product(("yes", "no"), _TYPE_SIZES):
        try:
            inputs = {"content": content, "size": str(size), "strict": strict}
            return bytes(typst.compile(_BRIEF.read_bytes(), sys_inputs=inputs))
        except RuntimeError as error:
            if "does not fit" not in str(error):
                raise
    raise RuntimeError("it does not fit on two pages")


def _make(kind: str, chart: Json) -> bytes:
    if kind == "brief":
        return _typeset(chart["content"])
    import vl_convert

    if kind == "library":
        return vl_convert.javascript_bundle().encode()  # type: ignore[call-arg]
    if kind == "svg":
        return vl_convert.vegalite_to_svg(chart).encode()
    return vl_convert.vegalite_to_png(chart, scale=2) if kind == "png" else vl_convert.vegalite_to_pdf(chart)


if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # for whatever the library prints
    for job in json.load(sys.stdin):
        try:
            answer = {"made": base64.b64encode(_make(*job)).decode()}
        except Exception as error:
            answer = {"error": (str(error) or type(error).__name__).splitlines()[0]}
        print(json.dumps(answer), file=answers, flush=True)
