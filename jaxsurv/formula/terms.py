"""The terms of a right-hand side, and the special ones among them. Nothing here is evaluated."""

import ast
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain
from typing import NamedTuple, TypeAlias

from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.formula import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Token

from jaxsurv import caps
from jaxsurv.errors import DataError
from jaxsurv.formula.ridges import expand_ridges, find_ridges, has_dot, rewritten, with_dot
from jaxsurv.formula.syntax import (
    QUOTED,
    hide_backticks,
    names_in,
    parse,
    quote_name,
    restore_backticks,
    restore_names,
    source,
    words_in,
)

_Node: TypeAlias = ASTNode | Token  # a piece of a formula, as formulaic parses it

SPECIALS = {
    "strata": "cox, spline_hazard, parametric_aft, mixture_aft, compare and the estimators with groups take it",
    "cluster": "All estimators take it",
    "offset": "cox, spline_hazard, parametric_aft, mixture_aft and stute_aft take it",
    "s": "cox, spline_hazard, parametric_aft and mixture_aft take it",
    "frailty": "cox, spline_hazard, parametric_aft and mixture_aft take it",
    "ridge": "cox, spline_hazard, parametric_aft and mixture_aft take it",
    "tv": "spline_hazard takes it",
}
REGRESSION_TERMS = ("strata", "cluster", "offset", "s", "frailty", "ridge")
_MAKES_CATEGORIES = re.compile(r"(C|factor|relevel|strata|pd\.q?cut)\(")
_REMEDY = "Put `backticks` around a column name with spaces or signs, and I(...) around a calculation."


class Syntax(NamedTuple):
    """A parsed right-hand side. Quoted column names are in the form that `hide_backticks` gives them."""

    formula: SimpleFormula
    factors: dict[str, ast.expr]


class Terms(NamedTuple):
    """A right-hand side without its special terms, and the arguments of those."""

    text: str
    strata: list[str]
    cluster: list[str]
    offset: list[str]
    frailty: list[str]
    tv: list[str]


@lru_cache(maxsize=64)
def parse_terms(text: str) -> Syntax:
    tree = _tree(text)
    if _count_terms(tree) > caps.TERMS:
        raise DataError(f"{text!r} expands to too many terms; the limit is {caps.COLUMNS} columns. Use fewer.")
    with _reading(text):
        formula = Formula(DefaultFormulaParser().get_terms_from_ast(tree, context={}))
    if not isinstance(formula, SimpleFormula):
        raise DataError(f"Cannot read {text!r} in the formula: it has a second '~' or a '|'.")
    used = [f for term in formula for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL]
    for factor in used:
        if factor.eval_method is Factor.EvalMethod.LOOKUP and not factor.expr.isidentifier():
            raise DataError(f"There is no column {restore_names(factor.expr)!r}. {_REMEDY}")
    return Syntax(formula, {factor.expr: parse(factor.expr) for factor in used})


def require_no_arithmetic(text: str, spare: Collection[str] = ()) -> None:
    """Between terms, signs cross and remove. Refuse those that were meant as arithmetic, and would do something else.

    The `spare` columns may be removed although they are no terms.
    """
    for node in _operations(_tree(text)):
        sign = node.operator.symbol
        left = node.args[0]
        right = node.args[-1]
        if (sign in ("**", "^") and _count_terms(left) == 1) or (sign in "*:" and _same_factor(left, right)):
            power = _written(right) if sign in ("**", "^") else 2
            raise DataError(
                f"In a formula, {sign} crosses terms and takes no power. Write I({_written(left)}**{power})."
            )
        if sign in ("*", ":", "/") and any(map(_is_number, _factors(node))):
            raise DataError(f"In a formula, {sign} crosses terms and takes no numbers. Write I({_calculation(node)}).")
        if sign == "-" and str(right) not in ("0", "1"):
            present = {*_factors(left), "1"} if len(node.args) > 1 else set()
            if any(name not in present and restore_names(name) not in spare for name in _factors(right)):
                name = _written(right)
                raise DataError(
                    f"In a formula, - removes a term, and there is no {name} to remove. For a difference, write "
                    f"I(... - {name})."
                )


def require_no_ratios(text: str, categorical: Collection[str]) -> None:
    """`a / b` nests b within a, which can be meant only if one of them is among the `categorical` columns."""
    for node in _operations(_tree(text)):
        if node.operator.symbol != "/":
            continue
        factors = _factors(node)
        columns = {restore_names(name.id) for f in factors for name in names_in(parse(f))[0]}
        if columns.isdisjoint(categorical) and not any(map(_MAKES_CATEGORIES.match, factors)):
            outer, inner = map(_written, node.args)
            raise DataError(
                f"In a formula, / nests terms and does not divide. Write I({outer} / {inner}) for the ratio, or "
                f"C({outer}) / {inner} for an effect within each category."
            )


def _operations(tree: _Node) -> Iterator[ASTNode]:
    pending = [tree]
    while pending:  # a long sum is a deep tree
        node = pending.pop()
        if isinstance(node, ASTNode) and node.args:
            pending += node.args
            yield node


def _factors(tree: _Node) -> list[str]:
    """All that the signs act on, but for the degree in `(a + b)**2`."""
    parts = [tree]
    for node in _operations(tree):
        parts += node.args[:1] if node.operator.symbol in ("**", "^") else node.args
    return [str(part) for part in parts if not isinstance(part, ASTNode)]


def _is_number(factor: str) -> bool:
    return bool(re.fullmatch(r"[\d.]+(e\d+)?", factor))


def _written(node: _Node) -> str:
    """A piece of a formula as an operand, for a message."""
    return f"({_calculation(node)})" if isinstance(node, ASTNode) else restore_backticks(str(node))


def _calculation(node: ASTNode) -> str:
    sign = node.operator.symbol.replace(":", "*")
    operands = list(map(_written, node.args))
    return f" {sign} ".join(operands) if len(operands) > 1 else sign + operands[0]


def expand(text: str, others: list[str]) -> str:
    """Write out `.`, which stands for the `others` that no special term uses, and lme4's random terms."""
    text = _as_frailties(text)
    text, others = expand_ridges(text, others)
    if not has_dot(text):
        return text
    rest = split_specials(with_dot(text, "dot"), SPECIALS)
    trees = map(parse, [*rest.strata, *rest.cluster, *rest.offset, *(f"frailty({each})" for each in rest.frailty)])
    used = {restore_names(node.id) for tree in trees for node in names_in(tree)[0]}
    names = [quote_name(name) for name in others if name not in used]
    caps.require_columns(len(names), 0, "The formula")
    return with_dot(text, f"({' + '.join(names) or '1'})")


def _as_frailties(text: str) -> str:
    """Write `(1 + x | a:b)` as `frailty(a, b, slopes='1 + x')`, which the parser takes for a call."""
    hidden = re.sub(QUOTED, lambda quoted: "_" * len(quoted[0]), text)
    if "|" not in hidden and "frailty" not in hidden:
        return text
    pieces, done = [], 0
    opened: list[re.Match[str]] = []
    for bracket in re.finditer(r"(?:[\w.]+\s*)?[({\[]|[)}\]]", hidden):
        if bracket[0][-1] not in ")}]":
            opened.append(bracket)
        elif opened:
            first = opened.pop()
            inside = text[first.end() : bracket.start()]
            sides = _split_outside(r"\|", inside) if first[0] == "(" else ["1", inside]
            is_random = len(sides) == 2 and first[0].replace(" ", "") in ("(", "frailty(")
            if is_random and all(each[0] == "(" for each in opened) and first.start() >= done:
                pieces += [text[done : first.start()], _frailties(*sides)]
                done = bracket.end()
    return "".join([*pieces, text[done:]])


def _frailties(slopes: str, groups: str) -> str:
    """One for each level of nested groups."""
    if len(_split_outside(r"[+*](?=\s*(?:[^\W\d]|`))", groups)) > 1:
        raise DataError(
            f"Cannot read the groups {groups.strip()}. Write (1 | a) + (1 | b) for crossed groups, and (1 | a/b) for "
            "nested ones."
        )
    more = [] if slopes.strip() == "1" else [f"slopes={hide_backticks(slopes.strip())!r}"]
    nested = _split_outside(r"(?<!/)/(?=\s*(?:[^\W\d]|`))", groups)
    factors = [[factor.strip() for factor in _split_outside(":", level)] for level in nested]
    calls = [f"frailty({', '.join([*chain(*factors[: at + 1]), *more])})" for at in range(len(factors))]
    return calls[0] if len(calls) == 1 else f"({' + '.join(calls)})"


def _split_outside(sign: str, text: str) -> list[str]:
    """At each sign outside brackets and quotes."""
    pieces, start, depth = [], 0, 0
    for found in re.finditer(rf"{QUOTED}|(?P<opens>[({{\[])|(?P<closes>[)}}\]])|(?P<sign>{sign})", text):
        depth += bool(found["opens"]) - bool(found["closes"])
        if found["sign"] and depth == 0:
            pieces.append(text[start : found.start()])
            start = found.end()
    return [*pieces, text[start:]]


def _random_arguments(call: ast.Call) -> str:
    """Those of frailty(): the factors of its groups, and perhaps the text of its slopes."""
    is_text = [isinstance(word.value, ast.Constant) and isinstance(word.value.value, str) for word in call.keywords]
    if not call.args or [word.arg for word in call.keywords] not in ([], ["slopes"]) or not all(is_text):
        raise DataError(f"Cannot read {source(call)}. Write frailty(column), or (1 + x | column) for random slopes.")
    if any(isinstance(argument, ast.Constant) for argument in call.args):
        raise DataError("frailty() takes a column, without quotation marks.")
    return ast.unparse(call).removeprefix("frailty(")[:-1]


def split_specials(
    text: str, supported: Collection[str], strata_are_groups: bool = False, absorb: bool = True
) -> Terms:
    """Take the special terms out of a right-hand side. s() stays, and so does the argument of tv().

    With `absorb`, strata that are crossed with a term stay too, so that the product is coded as contrasts.
    """
    if find_ridges(text) and "ridge" not in supported:
        raise DataError(f"ridge() cannot be used here. {SPECIALS['ridge']}, in the main formula.")
    text = rewritten(text, "({})")
    syntax = parse_terms(text)
    kept = []
    groups = []
    arguments: dict[str, list[str]] = {name: [] for name in Terms._fields[1:]}
    if not any(_specials_in(tree) for tree in syntax.factors.values()):
        return Terms(text, **arguments)
    for term in syntax.formula:
        trees = [parse(factor.expr) for factor in term.factors]
        whole = ":".join(as_term(ast.unparse(tree)) for tree in trees)
        calls = [call for tree in trees for call in _specials_in(tree)]
        if not calls:
            kept.append(whole)
            continue
        name = ast.unparse(calls[0].func)
        given = [ast.unparse(argument) for argument in calls[0].args]
        is_crossed = name == "strata" and name in supported and not strata_are_groups and len(trees) > 1
        if name not in supported and not (name == "strata" and strata_are_groups):
            remedy = " For 'or', write I(a | b)." if name == "frailty" and calls[0].keywords else ""
            raise DataError(f"{name}() cannot be used here. {SPECIALS[name]}, in the main formula.{remedy}")
        if len(calls) > 1 or calls[0] not in trees or (len(trees) > 1 and not is_crossed):
            remedy = " For a curve in each group, write s(x, by=group)." if name == "s" else ""
            raise DataError(f"{name}() must be a term by itself, not a part of {restore_names(str(term))}.{remedy}")
        most = {"s": 2, "strata": len(given)}.get(name, 1)
        if name == "frailty":
            given = [_random_arguments(calls[0])]
        elif (calls[0].keywords and name != "s") or not 0 < len(given) <= most:
            also = ", s(column, other) or s(column, k=10)" if name == "s" else ""
            raise DataError(f"Cannot read {restore_names(str(term))}. Write {name}(column){also}.")
        if name == "s":
            kept.append(whole)
            groups += [ast.unparse(keyword.value) for keyword in calls[0].keywords if keyword.arg == "by"]
        elif name in supported:
            arguments[name] += [argument for argument in given if argument not in arguments[name]]
        if is_crossed:
            if absorb:
                kept.append(as_term(ast.unparse(calls[0])))
            kept.append(whole)
        if name == "tv" or name not in supported:
            kept += map(as_term, given)
    if len(arguments["cluster"]) > 1:
        raise DataError("A formula takes one cluster(). If the clusters are nested, name the largest.")
    for argument in arguments["tv"]:
        if kept.count(as_term(argument)) == 1 and _shares_a_column(as_term(argument), kept):
            kept.append(kept.pop(kept.index(as_term(argument))))  # last, so that it is the one to give way
    # Each curve of s(x, by=group) is centred, so the groups need levels of their own.
    kept += [as_term(f"C({by})") for by in groups if as_term(by) not in kept and by not in arguments["strata"]]
    return Terms(" + ".join(kept if "1" in kept else ["0", *kept]).removeprefix("1 + "), **arguments)


def _shares_a_column(term: str, terms: list[str]) -> bool:
    return any(set(words_in(term)) & set(words_in(other)) for other in terms if other != term)


def ridge_terms(given: str, text: str, design: str) -> dict[str, list[str]]:
    """The terms of a `design` in each ridge() of a right-hand side, as it was `given` and as `expand` gives its `text`.

    A term that is also written outside is spared, so `arm + ridge(arm * x)` shrinks `x` and `arm:x`.
    """

    def named(text: str) -> dict[frozenset[str], str]:
        each = ([factor.expr for factor in term.factors] for term in parse_terms(text).formula)
        return {frozenset(source(parse(f)) for f in factors): restore_names(":".join(factors)) for factors in each}

    if not find_ridges(text):
        return {}
    free = named(split_specials(rewritten(text, "1"), SPECIALS).text)
    left = {factors: name for factors, name in named(design).items() if factors not in free}
    ridges = {}
    for written, ridge in zip(find_ridges(given), find_ridges(text), strict=True):
        if special := [call for tree in parse_terms(ridge.terms).factors.values() for call in _specials_in(tree)]:
            raise DataError(f"ridge() takes plain terms, not {source(special[0])}. Write that beside it.")
        name = given[written.place]
        ridges[name] = [left.pop(factors) for factors in named(ridge.terms) if factors in left]
        if not ridges[name]:
            raise DataError(f"{name} has nothing to shrink: its terms are all written elsewhere too. Write each once.")
    return ridges


def as_term(expression: str) -> str:
    """An expression as a term of a formula, where signs would otherwise cross and remove."""
    tree = parse(expression)
    is_plain_call = isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)
    is_whole = is_plain_call or isinstance(tree, ast.Name | ast.Constant)
    return restore_backticks(expression if is_whole else f"{{{expression}}}")


def _specials_in(tree: ast.expr) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and ast.unparse(node.func) in SPECIALS]


def _same_factor(left: _Node, right: _Node) -> bool:
    return not isinstance(left, ASTNode) and not isinstance(right, ASTNode) and str(left) == str(right)


@lru_cache(maxsize=64)
def _tree(text: str) -> _Node:
    with _reading(text):
        return DefaultFormulaParser().get_ast(hide_backticks(rewritten(text, "({})")))


@contextmanager
def _reading(text: str) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise DataError(f"The formula has too many terms; the limit is {caps.COLUMNS} columns.") from None
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = restore_names(str(error).splitlines()[0])
        raise DataError(f"Cannot read {text!r} in the formula: {reason} {_REMEDY}") from None


def _count_terms(node: _Node) -> int:
    """A bound on the terms that formulaic goes through in expanding a piece of a formula."""
    total = 0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-":  # a long sum is a deep tree
        if node.operator.symbol == "+" and len(node.args) > 1:
            total += _count_terms(node.args[1])
        node = node.args[0]
    if not isinstance(node, ASTNode) or len(node.args) != 2:
        return total + 1
    left, right = map(_count_terms, node.args)
    if node.operator.symbol in ("**", "^"):
        power = int(str(node.args[1])) if str(node.args[1]).isdigit() else 1
        return total + (left**power if power < 64 else caps.TERMS + 1)
    return total + {":": left * right, "*": left * right + left + right}.get(node.operator.symbol, left + right)
