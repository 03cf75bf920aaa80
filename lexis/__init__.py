"""Follow-up on several timescales, modelled as Poisson counts.

Each name is imported when first used, so that `import lexis` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lexis.errors import LexisError, LexisWarning

if TYPE_CHECKING:
    from lexis import datasets
    from lexis.followup.core import Lexis

__version__ = "0.1.0"

__all__ = ["Lexis", "LexisError", "LexisWarning", "datasets"]

_SUBPACKAGES = ("actuarial", "datasets", "distributed", "plot", "rates")
_HOMES = {
    "Lexis": "followup.core",
    "load": "followup.storage",
    "read": "io",
    "poisson": "models.poisson",
    "cox": "models.cox",
    "compare": "models.compare",
    "parametric": "models.parametric",
    "kaplan_meier": "nonparametric",
    "nelson_aalen": "nonparametric",
    "aalen_johansen": "nonparametric",
    "logrank": "nonparametric",
    "survival_quantiles": "nonparametric",
    "restricted_mean": "nonparametric",
    "drop_one": "models.selection",
    "select": "models.selection",
    "Multistate": "multistate",
    "cumulative_incidence": "multistate",
    "life_expectancy": "multistate",
    "tabulate": "rates",
    "smr": "rates",
    "standardize": "rates",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"lexis.{name}")
    if name in _HOMES:
        return getattr(import_module(f"lexis.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'lexis' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
