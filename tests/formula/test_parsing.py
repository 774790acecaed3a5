"""The pieces of a formula are parsed once on their way to a design matrix."""

import ast
from collections import Counter
from types import SimpleNamespace

from formulaic.parser import DefaultFormulaParser

import jaxsurv as js
from jaxsurv.formula import syntax as expressions
from jaxsurv.formula.preparing import prepare


def test_no_text_is_parsed_twice_for_a_sample_and_new_rows(monkeypatch):
    python, terms, tokenize = Counter(), Counter(), DefaultFormulaParser.get_tokens_from_formula

    def parse(text, **options):
        python[text] += 1
        return ast.parse(text, **options)

    def tokens(parser, text, **options):
        terms[text] += 1
        return tokenize(parser, text, **options)

    monkeypatch.setattr(expressions, "ast", SimpleNamespace(**vars(ast) | {"parse": parse}))
    monkeypatch.setattr(DefaultFormulaParser, "get_tokens_from_formula", tokens)
    data = js.datasets.load("lung")[["time", "status", "age", "sex"]].add_prefix("once_")
    formula = "Surv(once_time / 365, once_status) ~ np.log(once_age) + s(once_age) + strata(once_sex)"
    prepare(formula, data, takes=("s", "strata")).covariates.encode(data)
    assert python["np.log(once_age)"] == 1 and set(python.values()) == set(terms.values()) == {1}
