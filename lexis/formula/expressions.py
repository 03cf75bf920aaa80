"""A piece of a formula that is ready to evaluate, with all that it needs frozen inside it."""

import ast
from collections.abc import Iterable, Mapping
from functools import lru_cache
from importlib import import_module
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lexis.errors import FormulaError, LexisError
from lexis.formula.variables import Columns


class Imported(NamedTuple):
    """Stands for a module, or a name in one, that cannot be pickled itself."""

    module: str
    name: str | None = None


def resolved(constant: Any) -> Any:
    if not isinstance(constant, Imported):
        return constant
    module = import_module(constant.module)
    return module if constant.name is None else getattr(module, constant.name)


class Expression:
    """Python source in which each name is a key of `constants` or of `variables`.

    `variables` maps those names to columns, and `label` is the term that messages blame.
    """

    def __init__(
        self, node: ast.expr, constants: Mapping[str, Any], variables: Mapping[str, str], label: str
    ) -> None:
        used = names_in(node)
        self.source, self.label = ast.unparse(node), label
        self.variables = {name: variables[name] for name in used if name in variables}
        self.constants = {name: value for name, value in constants.items() if name in used}

    @property
    def columns(self) -> list[str]:
        return list(self.variables.values())

    def __call__(self, columns: Columns) -> Any:
        if self.source in self.variables:
            return columns[self.variables[self.source]]
        names = {name: resolved(value) for name, value in self.constants.items()}
        for name, column in self.variables.items():
            names[name] = pd.Series(columns[column], copy=False)
        try:
            with np.errstate(all="ignore"):
                return eval(_compile(self.source), names)
        except LexisError:
            raise
        except Exception as error:
            raise FormulaError(
                f"The term {self.label} cannot be evaluated: {type(error).__name__}: {error}"
            ) from error


def names_in(node: ast.AST) -> list[str]:
    return unique(each.id for each in ast.walk(node) if isinstance(each, ast.Name))


def unique(items: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(items))


@lru_cache(maxsize=512)
def _compile(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")
