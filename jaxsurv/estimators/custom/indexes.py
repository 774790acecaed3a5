"""Indexes past the end of an array, which JAX would move to its last entry without a word.

They are read from the traced function: those that are fixed, and those that follow from the covariates. One that
depends on the time is left alone: looking up a time past the last of some classes may well rely on that rule.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import DataError, first_few
from jaxsurv.fit.scaling import Scaling
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.rising import probe
from jaxsurv.runtime.process import our_settings
from jaxsurv.runtime.user_models import HazardModel, UserModel

_Known = Callable[[], Any] | None  # gives a value, which is computed only if an index needs it

# The operations by which JAX prepares a fixed index. In NumPy they compile nothing.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "iota": lambda shape, dimension, **_: np.indices(shape, sparse=True)[dimension] + np.zeros(shape, int),
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]), shape
    ),
}


def require_indexes_within(sample: Sample, model: UserModel) -> None:
    rows = Scaling.identity(sample).apply(probe(sample, 16)[0]).x
    function = model.inner.function if isinstance(model.inner, HazardModel) else None
    calls: list[list[_Known]] = [[None, None, partial(np.asarray, x)] for x in rows]
    for name, each, arguments in (("function", function, calls), ("roughness", model.rough, [[None]])):
        if each is None:
            continue
        with our_settings():
            traced = jax.make_jaxpr(each)(np.zeros(model.layout.size), *map(np.zeros, each.shapes))
            overrun = next((at for known in arguments for at in _overruns(traced.jaxpr, traced.consts, known)), None)
        if overrun:
            terms = sample.design.names[1:]
            entries = first_few([f"x[{at}] is {term}" for at, term in enumerate(terms)]) or "x is empty"
            raise DataError(
                f"The {name} takes entry {overrun[0]} of an array of length {overrun[1]}. Check its indexes into the "
                f"parameters and x. Here {entries}: there is no intercept, and no entry for a first category."
            )


def _overruns(jaxpr: Any, constants: Sequence[Any] = (), arguments: Sequence[_Known] = ()) -> Iterator[tuple[int, int]]:
    """Each such index, with the length of its axis."""
    from jax.extend.core import Literal, jaxprs_in_params  # slow to import

    known = dict(zip(jaxpr.invars, arguments, strict=False))
    known |= {at: partial(np.asarray, value) for at, value in zip(jaxpr.constvars, constants, strict=False)}
    for step in jaxpr.eqns:
        name, options = step.primitive.name, step.params
        inputs = [partial(np.asarray, at.val) if isinstance(at, Literal) else known.get(at) for at in step.invars]
        if all(inputs) and not (step.effects or name.startswith("custom_")):
            known |= {out: cache(partial(_result, step, inputs, at)) for at, out in enumerate(step.outvars)}
        starts = {}
        if name == "dynamic_slice":
            starts = {axis: start() for axis, start in enumerate(inputs[1:]) if start}
        elif name == "gather" and inputs[1] and options["mode"].name == "PROMISE_IN_BOUNDS":
            axes = options["dimension_numbers"].start_index_map
            starts = dict(zip(axes, np.moveaxis(inputs[1](), -1, 0), strict=True))
        for axis, each in starts.items():
            length, first = step.invars[0].aval.shape[axis], np.ravel(each)
            last = first + options["slice_sizes"][axis] - 1
            yield from ((int(index), length) for index in np.r_[first[first < 0] - length, last[last >= length]])
        if name == "jit":
            yield from _overruns(options["jaxpr"].jaxpr, options["jaxpr"].consts, inputs)
        else:  # a loop or a branch, which some rows may never reach
            for inner in jaxprs_in_params(options):
                yield from _overruns(inner)


def _result(step: Any, inputs: Sequence[Any], position: int) -> np.ndarray:
    values = [np.asarray(each(), at.aval.dtype) for each, at in zip(inputs, step.invars, strict=True)]
    found = _IN_NUMPY.get(step.primitive.name, step.primitive.bind)(*values, **step.params)
    return np.asarray(found[position] if step.primitive.multiple_results else found)
