"""The libraries that only some users need, and what to say when they are missing."""

from importlib.util import find_spec

_MODULES = {
    "econometrics": ("statsmodels", "linearmodels"),
    "explore": ("starlette", "uvicorn"),
    "sql": ("duckdb", "sqlalchemy"),
    "stats": ("pyreadstat",),
}


def has_extra(extra: str) -> bool:
    return all(map(find_spec, _MODULES[extra]))


def needs(extra: str) -> str:
    """The end of a sentence that starts like "Reading it needs"."""
    return f'the extra "{extra}". In Knockon\'s folder, run: pip install ".[{extra}]"'
