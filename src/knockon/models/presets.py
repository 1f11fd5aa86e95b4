"""Named sets of assumptions. An option that is given overrides its preset's."""

from collections.abc import Callable
from functools import wraps
from typing import Final, TypeVar

from knockon.models.catalogue import MODELS, USUAL_MODEL
from knockon.models.rules import CLEARING, DIFFERENTIAL

PAPERS: Final = "papers"
SUPERVISORY: Final = "supervisory"
# Basel's foundation loss on senior unsecured claims on banks is 45%, and its CET1 minimum 4.5%. The volatility is ours.
RECOVERY, FAILURE_POINT, EQUITY_VOLATILITY = 0.55, 0.045, 0.3

_Model = TypeVar("_Model")


def options_of(preset: object, name: object) -> dict[str, object]:
    """Those that the model of this name takes. The point of failure depends on the data, and is in `buffers`."""
    if preset != SUPERVISORY or not isinstance(name, str) or name not in MODELS:
        return {}
    options: dict[str, object] = {"insolvent": "fail"}
    if MODELS[name].rule is not CLEARING:
        options["recovery"] = RECOVERY
    if MODELS[name].rule is DIFFERENTIAL:
        options["equity_volatility"] = EQUITY_VOLATILITY
    return options


def starts_from_its_preset(model: type[_Model]) -> type[_Model]:
    """A dataclass cannot tell a default from the same value given, so the preset is filled in before it looks."""
    plain: Callable[..., None] = model.__init__

    @wraps(plain)
    def with_preset(self: _Model, name: str = USUAL_MODEL, **given: object) -> None:
        plain(self, name, **options_of(given.get("preset"), name) | given)

    model.__init__ = with_preset  # type: ignore[assignment,method-assign]
    return model
