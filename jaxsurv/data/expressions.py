"""The Python expressions inside a formula: what they name, their value, and whether they are safe to load."""

import ast
import inspect
import re
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxsurv.errors import DataError

BUILT_IN = {**TRANSFORMS, "sqrt": np.sqrt, "exp10": lambda x: 10.0**x}

_STATEFUL = {"bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize"}
_NUMPY = (
    "abs ceil clip cos digitize exp expm1 floor fmax fmin inf isin log log10 log1p log2 maximum minimum pi "
    "power round sign sin sqrt square tanh where"
)
_LOADABLE = {
    *_STATEFUL,
    *["C", "I", "Treatment", "Sum", "abs", "exp", "exp2", "exp10", "log", "log2", "log10", "sqrt"],
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
}
_PLAIN_NODES = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


def split_formula(formula: str, example: str) -> tuple[str, str]:
    """The two sides of a formula, split at the first `~` outside brackets and quotes."""
    depth, quote = 0, ""
    for position, character in enumerate(formula):
        if quote or character in "`'\"":
            quote = "" if character == quote else quote or character
        elif character == "~" and depth == 0 and formula[position + 1 :].strip():
            return formula[:position].strip(), formula[position + 1 :].strip()
        else:
            depth += (character in "([") - (character in ")]")
    raise DataError(f"The formula {formula!r} needs closed brackets and two sides, as in {example!r}.")


def hide_backticks(text: str) -> str:
    """Replace each `quoted column` by an identifier that spells it, leaving string literals alone."""
    return re.sub(
        r"""`([^`]*)`|"[^"]*"|'[^']*'""", lambda m: m[0] if m[1] is None else f"Q_{m[1].encode().hex()}_Q", text
    )


def restore_names(text: str) -> str:
    """Undo `hide_backticks`, without the quotes."""
    return re.sub(r"\bQ_((?:[0-9a-f]{2})*)_Q\b", lambda m: bytes.fromhex(m[1]).decode(), text)


def parse(expression: str) -> ast.Expression:
    try:
        return ast.parse(expression.strip(), mode="eval")
    except (SyntaxError, ValueError):
        raise DataError(
            f"Cannot read {restore_names(expression).strip()!r} in the formula. "
            "Check the brackets, and put `backticks` around a column name with spaces or signs."
        ) from None


def names_in(expression: str) -> tuple[list[str], list[str]]:
    """The variables and the functions or modules that an expression names."""
    nodes = list(ast.walk(parse(expression)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
    variables: list[str] = []
    functions: list[str] = []
    for node in nodes:
        if isinstance(node, ast.Name):
            is_module = id(node) in owners and node.id in ("np", "contr", "pd", "numpy", "math")
            is_constant = node.id in ("Treatment", "Sum", "float", "int", "str", "bool")
            (functions if id(node) in called or is_module or is_constant else variables).append(node.id)
    return list(dict.fromkeys(variables)), list(dict.fromkeys(functions))


def callers_functions(names: Iterable[str]) -> dict[str, Any]:
    """Find functions that are not built in among the caller's own. Values always come from the data."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxsurv", "contextlib"):
        frame = frame.f_back
    scope = {**frame.f_globals, **frame.f_locals} if frame else {}
    found = {name: scope.get(name) for name in names if name not in BUILT_IN}
    return {name: value for name, value in found.items() if callable(value) or isinstance(value, ModuleType)}


def evaluate(expression: str, scope: Mapping[str, Any], state: dict[str, Any] | None = None) -> Any:
    """An expression's value. Transforms such as `center` learn into `state`, or reuse what is there."""
    if expression in scope:
        return scope[expression]
    try:
        with np.errstate(all="ignore"):  # NaN and infinity are reported by the caller, with their rows
            return stateful_eval(expression, {**BUILT_IN, **scope}, None, state, None)
    except Exception as error:
        raise DataError(f"Cannot evaluate {restore_names(expression)}: {restore_names(str(error))}") from error


def unloadable_part(expression: str) -> str | None:
    """The first part of an expression that is not on the list of harmless ones, if any."""

    def search(node: ast.AST) -> ast.AST | None:
        if isinstance(node, ast.Attribute):
            return None if ast.unparse(node) in _LOADABLE else node
        if isinstance(node, ast.Name):
            return node if node.id.startswith("__") else None
        if isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            # formulaic pastes a stateful call's source between double quotes and parses it again.
            if function not in _LOADABLE or (function in _STATEFUL and re.search(r'["\\]', ast.unparse(node))):
                return node
        elif not isinstance(node, _PLAIN_NODES):
            return node
        return next((found for child in ast.iter_child_nodes(node) if (found := search(child))), None)

    if "`" in expression:  # formulaic would rewrite the text after this check
        return restore_names(expression)
    found = search(parse(expression))
    return restore_names(ast.unparse(found)) if found else None
