"""A formula as text: its expressions, R's habits, and the users' own column names."""

import ast
import keyword
import re
import unicodedata
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, warn
from jaxsurv.tables.frames import matching_columns

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_MODULES = ("np", "contr", "pd", "numpy", "math")
_CONSTANTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "str", "bool")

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
_WORD = r"(?:\w|[^\x00-\x7f\s])+"
_NAME = re.compile(rf"{QUOTED}|{_WORD}(?:\.{_WORD})*")
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE]\d*)?"
_R_VALUES = {"TRUE": "True", "FALSE": "False", "Inf": "np.inf", "NA": "np.nan"}
_R_FUNCTIONS = {"as.factor": "factor", "is.na": "pd.isna", "as.numeric": "as_number"}
_R_SIGNS = {
    r"&&": "Write & for 'and' and | for 'or', with brackets around each comparison.",
    r"\|\|": "For random effects that are not correlated, write (1 | g) + (0 + x | g). Write | for 'or', with brackets "
    "around each comparison.",
    r"!(?!=)": "Write ~ for 'not', as in I(~flag).",
    r"%in%\s*(?:c\(|\[)": "Write np.isin(x, ['a', 'b']) for %in%.",
    r"\bas\.\w+\(": "Write C(x) for categories, and I(x) for numbers.",
    r"\bBoundary\.knots": "ns() has its outer knots at the ends of the data. bs() takes lower_bound and upper_bound.",
    r"\$": "Name the column alone, without its table and the $.",
}


def split_formula(formula: str, example: str) -> tuple[str, str]:
    """The two sides of a formula, split at the first `~` outside brackets and quotes."""
    depth = 0
    quote = ""
    for position, character in enumerate(formula):
        if quote:
            if character == quote:
                quote = ""
        elif character in "`'\"":
            quote = character
        elif character == "~" and depth == 0 and formula[position + 1 :].strip():
            return formula[:position].strip(), formula[position + 1 :].strip()
        elif character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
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


def words_in(text: str) -> list[str]:
    """The names that could be columns, in their order. The text need not be one that can be parsed."""
    bare = re.sub(QUOTED, "", hide_backticks(text))
    return [restore_names(word) for word in re.findall(r"(?<![\w.])\w+\b(?!\s*\(|\s*=[^=])", bare)]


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
        return ([], [tree]) if tree.id in _CONSTANTS else ([tree], [])
    nodes = list(ast.walk(tree))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    owners = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    helpers = [n for n in names if n in called or n.id in _CONSTANTS or (n in owners and n.id in _MODULES)]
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


def respell(text: str, columns: pd.Index) -> str:
    """One side of a formula, with backticks around every column name that needs them."""
    text = _outside_quotes(r"\b(?:survival|splines|stats|base)::", "", text)
    text = re.sub(rf"""\bQ\((?:"([^"]*)"|'([^']*)')\)|{QUOTED}""", _unwrap_patsy, text)
    text = _NAME.sub(lambda match: _name(match, columns), text)
    bare = re.sub(QUOTED, "_", text)
    for sign, remedy in _R_SIGNS.items():
        if result := re.search(sign, bare):
            raise DataError(f"Cannot read {result[0]!r} in {text!r}. {remedy}")
    _require_brackets(bare, text)
    # Beside a number, ^ can only be a power.
    return _outside_quotes(r"\^(?=[\s(-]*\.?\d)|(?<![\w.])([\d.]+\s*)\^", r"\1**", text)


def spelt_alike(text: str) -> str:
    """Take the backticks off a column that also stands without them, since terms are compared by their spelling."""
    bare = re.findall(r"(?<![\w.])\w+\b(?!\s*[(.]|\s*=[^=])", re.sub(QUOTED, "", text))
    unquoted = {quote_name(name): name for name in bare if _is_plain(name)}
    return re.sub(QUOTED, lambda match: unquoted.get(match[0], match[0]), text)


def _outside_quotes(pattern: str, replacement: str, text: str) -> str:
    return re.sub(f"{QUOTED}|{pattern}", lambda m: m[0] if m[0][0] in "`'\"" else m.expand(replacement), text)


def _unwrap_patsy(match: re.Match[str]) -> str:
    return quote_name(match[1] or match[2] or "") if match[0].startswith("Q") else match[0]


def _name(match: re.Match[str], columns: pd.Index) -> str:
    name = match[0]
    before = match.string[: match.start()].rstrip()
    after = match.string[match.end() :].lstrip()
    if name[0] in "`'\"" or re.fullmatch(_NUMBER, name) or before.endswith(".") or re.match("=(?!=)", after):
        return name
    is_called = after.startswith("(")
    parts = name.split(".")
    if is_called and name in _R_FUNCTIONS:
        return _R_FUNCTIONS[name]
    longest = len(parts) - 1 if is_called else len(parts)
    for length in range(longest, 0, -1):  # the longest start that is a column; the rest are attributes
        start = ".".join(parts[:length])
        if start in _MODULES and len(parts) > length:
            break
        is_option = start in (*_CONSTANTS, *_R_VALUES, *keyword.kwlist) and before.endswith((",", "=")) and length == 1
        is_column = start in columns if is_option else bool(matching_columns(columns, start))
        if is_column:
            return ".".join([start if _is_plain(start) else quote_name(start), *parts[length:]])
    if name in ("T", "F") and re.search(r"(\braw|\bcenter|\bscale|[=!])\s*=$", before):
        return str(name == "T")
    if name in _R_VALUES:
        return _R_VALUES[name]
    is_unknown = len(parts) > 1 and not is_called and parts[0] not in _MODULES
    return quote_name(name) if is_unknown else name


def _is_plain(name: str) -> bool:
    """Whether Python and formulaic both read a bare name as that column."""
    is_word = name.isidentifier() and re.fullmatch(r"\w+", name) and unicodedata.is_normalized("NFKC", name)
    return bool(is_word) and not keyword.iskeyword(name) and name not in _CONSTANTS and not name.startswith("__")


def _require_brackets(bare: str, text: str) -> None:
    """R reads `a == 1 | b == 1` as two comparisons, and Python as one."""
    count = 1
    while count:
        for inner in re.findall(r"[(\[{]([^()\[\]{}]*)[)\]}]", bare):
            for part in inner.split(","):
                _require_one_reading(re.sub(r"\s", "", part), text)
        bare, count = re.subn(r"[(\[{][^()\[\]{}]*[)\]}]", "_", bare)


def _require_one_reading(part: str, text: str) -> None:
    """Let `a & b == 1` pass, which R and Python read alike, and `flags & 4 > 0`, which can only test a bit."""
    left, *compared = re.split("([<>]=?|[=!]=)", part)
    if not compared or not re.search("[&|]", part):
        return
    advice = f"Put brackets around each comparison in {text!r}, as in (a == 1) | (b > 2)."
    test = "".join(compared).replace("True", "1").replace("False", "0")
    if test in ("==1", "!=0", ">0", ">=1") or (re.search(r"[&|]\d+$", left) and re.fullmatch(r"\W+\d+", test)):
        return
    if test not in ("==0", "!=1"):
        raise DataError(advice)
    warn(f"& and | are applied before {compared[0]}, unlike in R. {advice}")
