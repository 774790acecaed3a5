"""A release's answers and flags. With that release installed, `python record.py` writes its record."""

import argparse
import functools
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxsurv as js
from jaxsurv import cli

YEARS, NEW = "Surv(time / 365.25, status) ~ ", {"age": [50, 75], "sex": [2, 1]}


def weibull(params, time, x):
    return jnp.exp(params["level"] + x @ params["coef"]) * time ** params["shape"]


CALLS = {
    "mixture_aft": ("age + sex", {"log_penalty": -1}),
    "parametric_aft": ("np.log(age) + C(sex)", {"family": "loglogistic"}),
    "spline_hazard": ("age + sex", {"penalty": 0, "knots": 2}),
    "cox": ("scale(age) * sex", {}),
    "stute_aft": ("age + sex", {"draws": 50, "tail": "none"}),
    "local_linear": ("sex", {"bandwidth": "rule"}),
    "kaplan_meier": ("sex", {}),
    "nelson_aalen": ("sex", {}),
    "turnbull": ("sex", {}),
    "kernel_turnbull": ("age", {"centre": False}),
    "nbu": ("sex", {"smooth": False}),
    # From 0.2.0. What follows a space only tells the calls of one function apart.
    "mixture_aft default": ("age + sex", {}),
    "spline_hazard default": ("age + sex", {}),
    "cox stratified": ("age + strata(sex) + cluster(age)", {}),
    "custom_model": ("sex", {"model": weibull, "start": {"level": 0.0, "shape": 1.0, "coef": [0.0]}}),
    # From 0.3.0.
    "cox terms": ("sex + s(age) + frailty(ecog)", {"shrink": True}),
    "spline_hazard varying": ("age + tv(sex)", {}),
    "parametric_aft gompertz": ("age + sex", {"family": "gompertz"}),
}


@functools.cache
def fit(name):
    right, options = CALLS[name]
    return getattr(js, name.split()[0])(YEARS + right, js.datasets.load("lung"), **options)


def answers(result):
    found = {"survival": result.survival([0.4, 1], NEW), "quantile": result.quantile(0.2, NEW, given=0.1)}
    found |= {name: getattr(result, name) for name in ("n", "coef", "loglik", "aic") if hasattr(result, name)}
    return {name: np.ravel(values).astype(float).tolist() for name, values in found.items()}


def flags():
    (commands,) = [action for action in cli.parser()._actions if isinstance(action, argparse._SubParsersAction)]
    return {name: sorted(command._option_string_actions) for name, command in commands.choices.items()}


if __name__ == "__main__":
    record = {
        "answers": {name: answers(fit(name)) for name in CALLS},
        "flags": flags(),
    }
    with Path(__file__).with_name(f"{js.__version__}.json").open("x") as file:  # a record is never written again
        file.write(json.dumps(record, indent=1) + "\n")
