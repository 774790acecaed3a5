"""The Python expressions inside a formula, as text: what they name, and whether they are safe to load."""

import ast
import re
from functools import lru_cache

import numpy as np

from jaxsurv.errors import DataError

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
MODULES = ("np", "contr", "pd", "numpy", "math")
CONSTANTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "str", "bool")

_HIDDEN = r"\bQ_((?:[0-9a-f]{2})*)_Q\b"
_HELPERS = (
    "C Diff Helmert I Poly Sum Treatment abs arrhenius as_number bs c cc center cr cs exp exp10 exp2 factor ifelse log "
    "log10 log1p log2 ns pmax pmin poly relevel round s scale sqrt standardize strata"
)
_NUMPY = "around clip digitize e inf interp isclose isin nan nan_to_num pi round select sinc where"
_LOADABLE = {
    *_HELPERS.split(),
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"np.{name}" for name, member in vars(np).items() if isinstance(member, np.ufunc) and not member.signature),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    *["pd.cut", "pd.isna", "pd.notna", "pd.Timedelta", "pd.Timestamp"],
}
_PLAIN_NODES = (
    *(ast.Expression, ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.Dict),
    *(ast.keyword, ast.operator, ast.boolop, ast.unaryop, ast.cmpop, ast.Load),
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


def quote_name(name: str) -> str:
    """A column's name as a formula can hold it, whatever its characters."""
    return _hide(name) if "`" in name else f"`{name}`"


def hide_backticks(text: str) -> str:
    """Replace each `quoted column` by an identifier that spells it, leaving string literals alone."""
    return re.sub(QUOTED, lambda m: _hide(m[0][1:-1]) if m[0][0] == "`" else m[0], text)


def restore_names(text: str) -> str:
    """Undo `hide_backticks`, without the quotes."""
    return re.sub(_HIDDEN, lambda m: bytes.fromhex(m[1]).decode(), text)


def restore_backticks(text: str) -> str:
    """Undo `hide_backticks`."""
    return re.sub(_HIDDEN, lambda m: quote_name(restore_names(m[0])), text)


def _hide(name: str) -> str:
    return f"Q_{name.encode().hex()}_Q"


def source(node: ast.AST) -> str:
    """A piece of an expression, for a message."""
    return restore_names(ast.unparse(node))


@lru_cache(maxsize=2048)
def parse(expression: str) -> ast.expr:
    """All who ask for one text share its tree, so none may change it."""
    try:
        return ast.parse(expression.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise DataError(
            f"Cannot read {restore_names(expression).strip()!r} in the formula. "
            "Check the brackets, and put `backticks` around a column name with spaces or signs."
        ) from None


def names_in(tree: ast.AST) -> tuple[list[ast.Name], list[ast.Name]]:
    """The variables of an expression, and its functions and modules. One name may be both, in different places."""
    if isinstance(tree, ast.Name):
        return ([], [tree]) if tree.id in CONSTANTS else ([tree], [])
    nodes = list(ast.walk(tree))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    owners = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    helpers = [n for n in names if n in called or n.id in CONSTANTS or (n in owners and n.id in MODULES)]
    return [node for node in names if node not in helpers and node.id not in local], helpers


def unloadable_part(tree: ast.expr) -> str | None:
    """The first part of an expression that is not on the list of harmless ones, if any."""

    def search(node: ast.AST) -> ast.AST | None:
        if isinstance(node, ast.Attribute):
            return None if ast.unparse(node) in _LOADABLE else node
        if isinstance(node, ast.Name):
            return node if node.id.startswith("__") else None
        if not (ast.unparse(node.func) in _LOADABLE if isinstance(node, ast.Call) else isinstance(node, _PLAIN_NODES)):
            return node
        return next((part for child in ast.iter_child_nodes(node) if (part := search(child))), None)

    part = search(tree)
    return source(part) if part else None
