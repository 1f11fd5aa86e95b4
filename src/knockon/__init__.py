"""Knockon: how a shock spreads between banks and firms, who matters most, and what to do about it.

`__init__.pyi` lists the whole public interface. Its names load on first use, so that `knockon --help` is quick.
"""

from importlib import import_module

from knockon.support.catalogue import public_names

__all__ = sorted(public_names())


def __getattr__(name: str) -> object:
    if name not in public_names():
        raise AttributeError(f"module 'knockon' has no attribute {name!r}")
    return getattr(import_module(public_names()[name]), name)


def __dir__() -> list[str]:
    return __all__
