"""Fixed indexes past the end of an array, which JAX would move to its last entry without a word.

They are read from the traced function, so nothing is compiled. An index that depends on the data is left alone:
looking up a time past the last of some classes may well rely on that rule.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import DataError, first_few
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.process import our_settings
from jaxsurv.runtime.user_models import HazardModel, UserModel

# The operations by which JAX prepares an index.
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
    functions = {"function": model.inner.function if isinstance(model.inner, HazardModel) else None}
    for name, function in (functions | {"roughness": model.rough}).items():
        if function is None:
            continue
        with our_settings():
            traced = jax.make_jaxpr(function)(np.zeros(model.layout.size), *map(np.zeros, function.shapes))
        for index, length in _overruns(traced.jaxpr, traced.consts):
            terms = sample.design.names[1:]
            entries = first_few([f"x[{at}] is {term}" for at, term in enumerate(terms)]) or "x is empty"
            raise DataError(
                f"The {name} takes entry {index} of an array of length {length}. Check its indexes into the "
                f"parameters and x. Here {entries}: there is no intercept, and no entry for a first category."
            )


def _overruns(jaxpr: Any, constants: Any = ()) -> Iterator[tuple[int, int]]:
    """Each such index, with the length of its axis."""
    from jax.extend.core import Literal, jaxprs_in_params  # slow to import

    known = dict(zip(jaxpr.constvars, constants, strict=False))
    for step in jaxpr.eqns:
        name, options = step.primitive.name, step.params
        inputs = [each.val if isinstance(each, Literal) else known.get(each) for each in step.invars]
        starts = {}
        if name in _IN_NUMPY and all(each is not None for each in inputs):
            known[step.outvars[0]] = _IN_NUMPY[name](*map(np.asarray, inputs), **options)
        elif name == "dynamic_slice":
            starts = {axis: start for axis, start in enumerate(inputs[1:]) if start is not None}
        elif name == "gather" and inputs[1] is not None and options["mode"].name == "PROMISE_IN_BOUNDS":
            axes = options["dimension_numbers"].start_index_map
            starts = dict(zip(axes, np.moveaxis(np.asarray(inputs[1]), -1, 0), strict=True))
        for axis, each in starts.items():
            length, first = step.invars[0].aval.shape[axis], np.ravel(np.asarray(each))
            last = first + options["slice_sizes"][axis] - 1
            yield from ((int(index), length) for index in np.r_[first[first < 0] - length, last[last >= length]])
        for inner in jaxprs_in_params(options):
            yield from _overruns(inner)
