"""What a release offers and answers. With that release installed, `python record.py` writes its record."""

import argparse
import functools
import inspect
import json
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxsurv as js
from jaxsurv import bayes, cli, core, sklearn

YEARS, NEW = "Surv(time / 365.25, status) ~ ", {"age": [50, 75], "sex": [2, 1]}


def weibull(params, time, x):
    return jnp.exp(params["level"] + x @ params["coef"]) * time ** params["shape"]


CALLS = {
    "mixture_aft": ("age + sex", {"log_penalty": -1}),
    "parametric_aft": ("np.log(age) + C(sex)", {"family": "loglogistic"}),
    "spline_hazard": ("age + sex", {"penalty": 0, "knots": 2}),
    "cox": ("scale(age) * sex", {}),
    "stute_aft": ("age + sex", {"draws": 50, "tail": "none"}),
    "local_linear": ("sex", {}),
    "kaplan_meier": ("sex", {}),
    "nelson_aalen": ("sex", {}),
    "turnbull": ("sex", {}),
    "kernel_turnbull": ("age", {}),
    "nbu": ("sex", {}),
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


def promised(name, offered):
    """Of a class of the core, only the methods that the reference lists."""
    page = (Path(__file__).parents[2] / "docs/api/core.md").read_text()
    unlisted = re.findall(r'- "!(.*)"', page) if name.startswith("core.") else []
    return {member: own for member, own in offered.items() if not any(re.search(each, member) for each in unlisted)}


def _is_plain_class(thing):
    """The methods of an enumeration are mostly Python's own, and vary with it."""
    return inspect.isclass(thing) and not issubclass(thing, int)


@functools.cache
def holders():
    """The modules, and the results that `CALLS` does not give."""
    model, lung = fit("parametric_aft"), js.datasets.load("lung")
    causes = "Surv(time, outcome) ~ male", js.datasets.load("mgus")
    steps = js.competing_risks(*causes, censored="censored")
    return {
        "jaxsurv": js,
        "core": core,
        **{f"core.{name}": own for name in core.__all__ if _is_plain_class(own := getattr(core, name))},
        "bayes": bayes,
        "datasets": js.datasets,
        "bootstrap": model.bootstrap(2),
        "posterior": model.sample(4, method="laplace"),
        "forecast": model.forecast([1]),
        "summary": model.summary(),
        "comparison": js.compare(YEARS + "sex", lung, method="logrank"),
        "average": model.average(lung),
        "ratio test": js.likelihood_ratio_test(js.parametric_aft(YEARS + "1", lung, family="loglogistic"), model),
        "aalen-johansen": steps,
        "fine-gray": js.fine_gray(*causes, cause="progression", censored="censored"),
        "pooled": js.pool([model, model]),
        "jax model": model.to_jax(),
        "sklearn": sklearn,
        "regressor": sklearn.SurvivalRegressor,
        "cause": steps.cause("death"),
        "cause hazards": js.competing_risks(*causes, censored="censored", model=js.cox),
    }


def flags():
    (commands,) = [action for action in cli.parser()._actions if isinstance(action, argparse._SubParsersAction)]
    return {name: sorted(command._option_string_actions) for name, command in commands.choices.items()}


if __name__ == "__main__":
    fits = {name: fit(name) for name in CALLS}
    record = {
        "offers": {name: promised(name, offers(thing)) for name, thing in (holders() | fits).items()},
        "answers": {name: answers(result) for name, result in fits.items()},
        "flags": flags(),
    }
    with Path(__file__).with_name(f"{js.__version__}.json").open("x") as file:  # a record is never written again
        file.write(json.dumps(record, indent=1) + "\n")
