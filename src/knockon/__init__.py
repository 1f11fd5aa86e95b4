"""Knockon: how a shock spreads between banks and firms, who matters most, and what to do about it.

The names here are the whole public interface. They load on first use, so that `knockon --help` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from knockon.errors import ClusterError, DataError, KnockonError, OptionError, OutputError, TooLargeError
from knockon.version import __version__

if TYPE_CHECKING:
    from knockon.analyses.check import check
    from knockon.analyses.rank import rank
    from knockon.analyses.result import Result
    from knockon.analyses.stress import stress
    from knockon.files.load import load
    from knockon.models.model import Model
    from knockon.networks.generate import generate
    from knockon.system.system import System

_HOMES = {
    "Model": "models.model",
    "Result": "analyses.result",
    "System": "system.system",
    "check": "analyses.check",
    "generate": "networks.generate",
    "load": "files.load",
    "rank": "analyses.rank",
    "stress": "analyses.stress",
}

__all__ = [
    "ClusterError",
    "DataError",
    "KnockonError",
    "Model",
    "OptionError",
    "OutputError",
    "Result",
    "System",
    "TooLargeError",
    "__version__",
    "check",
    "generate",
    "load",
    "rank",
    "stress",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'knockon' has no attribute {name!r}")
    return getattr(import_module(f"knockon.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
