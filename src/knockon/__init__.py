"""Knockon: how a shock spreads between banks and firms, who matters most, and what to do about it.

The names here are the whole public interface. They load on first use, so that `knockon --help` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from knockon.support.errors import ClusterError, DataError, KnockonError, OptionError, OutputError, TooLargeError
from knockon.support.version import __version__

if TYPE_CHECKING:
    from knockon.analyses.capital import capital
    from knockon.analyses.check import check
    from knockon.analyses.compare import compare
    from knockon.analyses.correlated import correlated
    from knockon.analyses.cycles import cycles
    from knockon.analyses.determinants import determinants
    from knockon.analyses.marginal import marginal
    from knockon.analyses.monitor import monitor
    from knockon.analyses.rank import rank
    from knockon.analyses.rates import rates
    from knockon.analyses.reverse import reverse
    from knockon.analyses.stress import stress
    from knockon.analyses.study import demo, study
    from knockon.analyses.sweep import sweep
    from knockon.analyses.topology import topology
    from knockon.files.reading.load import load
    from knockon.models.model import Model
    from knockon.networks.generate import generate
    from knockon.networks.reconstruct import reconstruct
    from knockon.running.result import Result
    from knockon.running.saved import load_result
    from knockon.system.system import System

_HOMES = {
    "Model": "models.model",
    "Result": "running.result",
    "System": "system.system",
    "capital": "analyses.capital",
    "check": "analyses.check",
    "compare": "analyses.compare",
    "correlated": "analyses.correlated",
    "cycles": "analyses.cycles",
    "demo": "analyses.study",
    "determinants": "analyses.determinants",
    "generate": "networks.generate",
    "load": "files.reading.load",
    "load_result": "running.saved",
    "marginal": "analyses.marginal",
    "monitor": "analyses.monitor",
    "rank": "analyses.rank",
    "rates": "analyses.rates",
    "reconstruct": "networks.reconstruct",
    "reverse": "analyses.reverse",
    "stress": "analyses.stress",
    "study": "analyses.study",
    "sweep": "analyses.sweep",
    "topology": "analyses.topology",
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
    "capital",
    "check",
    "compare",
    "correlated",
    "cycles",
    "demo",
    "determinants",
    "generate",
    "load",
    "load_result",
    "marginal",
    "monitor",
    "rank",
    "rates",
    "reconstruct",
    "reverse",
    "stress",
    "study",
    "sweep",
    "topology",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'knockon' has no attribute {name!r}")
    return getattr(import_module(f"knockon.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
