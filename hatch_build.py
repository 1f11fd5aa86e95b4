"""Stamps a built package with its commit, for `run.json`. An editable install asks git instead."""

import json
import runpy
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Stamp(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        package = Path(self.root, "src", "knockon")
        module = runpy.run_path(str(package / "support" / "origin.py"))
        name = module["STAMP"]
        if version == "editable" or (package / name).exists():  # as it does in an unpacked sdist
            return
        self._scratch = tempfile.TemporaryDirectory()  # removed when the build lets go of this hook
        stamp = Path(self._scratch.name, name)
        stamp.write_text(json.dumps(module["origin"]()), encoding="utf-8")
        place = "src/knockon" if self.target_name == "sdist" else "knockon"
        build_data["force_include"][str(stamp)] = f"{place}/{name}"
