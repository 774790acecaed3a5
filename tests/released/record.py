"""What a release offers and answers. With that release installed, `python record.py 0.1.0` writes its record."""

import argparse
import inspect
import json
import sys
from pathlib import Path

import numpy as np

import jaxsurv as js
from jaxsurv import bayes, cli, core

YEARS, NEW = "Surv(time / 365.25, status) ~ ", {"age": [50, 75], "sex": [2, 1]}
CALLS = {
    "mixture_aft": ("age + sex", {"log_penalty": -1}),
    "parametric_aft": ("np.log(age) + C(sex)", {"family": "loglogistic"}),
    "spline_hazard": ("age + sex", {"penalty": 0, "knots": 2}),
    "cox": ("scale(age) * sex", {}),
    "stute_aft": ("age + sex", {"draws": 50}),
    "local_linear": ("sex", {}),
    "kaplan_meier": ("sex", {}),
    "nelson_aalen": ("sex", {}),
    "turnbull": ("sex", {}),
    "kernel_turnbull": ("age", {}),
    "nbu": ("sex", {}),
}


def fit(name):
    right, options = CALLS[name]
    return getattr(js, name)(YEARS + right, js.datasets.load("lung"), **options)


def answers(result):
    found = {"survival": result.survival([0.4, 1], NEW), "quantile": result.quantile(0.2, NEW, given=0.1)}
    found |= {name: getattr(result, name) for name in ("n", "coef", "loglik", "aic") if hasattr(result, name)}
    return {name: np.ravel(values).astype(float).tolist() for name, values in found.items()}


def signature(member):
    """Each parameter as `name`, `name=` if it has a default, and after a `*` if it is not positional."""
    try:
        parameters = inspect.signature(member).parameters.values()
    except (TypeError, ValueError):
        return None
    optional = [p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters]
    return " ".join(
        "*" * (p.kind > p.POSITIONAL_OR_KEYWORD) + p.name + "=" * o for p, o in zip(parameters, optional, strict=True)
    )


def offers(thing):
    """The public names, with the signatures of those that are called."""
    names = getattr(thing, "__all__", None) or [name for name in dir(thing) if name[0] != "_"]
    return {n: signature(getattr(thing, n)) if callable(inspect.getattr_static(thing, n)) else None for n in names}


def holders():
    """The modules, and the results that are no fits."""
    model = fit("parametric_aft")
    return {
        "jaxsurv": js,
        "core": core,
        "bayes": bayes,
        "datasets": js.datasets,
        "bootstrap": model.bootstrap(2),
        "posterior": model.sample(4, method="laplace"),
        "forecast": model.forecast([1]),
        "summary": model.summary(),
        "comparison": js.compare(YEARS + "sex", js.datasets.load("lung"), method="logrank"),
    }


def flags():
    (commands,) = [action for action in cli.parser()._actions if isinstance(action, argparse._SubParsersAction)]
    return {name: sorted(command._option_string_actions) for name, command in commands.choices.items()}


if __name__ == "__main__":
    fits = {name: fit(name) for name in CALLS}
    record = {
        "offers": {name: offers(thing) for name, thing in (holders() | fits).items()},
        "answers": {name: answers(result) for name, result in fits.items()},
        "flags": flags(),
    }
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text(json.dumps(record, indent=1) + "\n")
