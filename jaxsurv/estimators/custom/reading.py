"""A user's draws as a matrix, or an error that shows the shapes which their function takes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.core import Model
from jaxsurv.errors import DataError
from jaxsurv.estimators.custom.code import cumulative_hazards, wrap_model
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.rising import probe
from jaxsurv.runtime.user_models import ParameterTree, UserModel, read_leaves

_MOST_SHOWN = 6  # leaves
_RULE = "Each leaf of draws needs a first axis of draws"

_Shape = tuple[int | str, ...]
_Wrap = Callable[[ParameterTree], UserModel]


def read_draws(sample: Sample, function: Model | Callable[..., jax.Array], draws: Any) -> tuple[UserModel, np.ndarray]:
    """The model of one draw, and the parameters with a row for each draw."""
    if isinstance(function, type):
        raise DataError(f"function is a class. Pass an instance of it, as {function.__name__}().")
    if hasattr(draws, "get_samples"):
        raise DataError("draws is a sampler. Pass its samples, as mcmc.get_samples().")
    if isinstance(draws, pd.DataFrame):
        draws = dict(draws.items())
    arrays, structure = read_leaves(draws, "draws")
    given = ParameterTree(structure, tuple(array.shape for array in arrays))
    if not given.size:
        raise DataError(f"draws holds no numbers. {_RULE}, as in {{'rate': (draws,), 'coef': (draws, 2)}}.")

    def wrap(layout: ParameterTree) -> UserModel:
        return wrap_model(function, layout, len(sample.design.names) - 1, None, False, "function")

    if not _share_axes(given, 1):
        raise _misshapen(wrap, given, draws) or DataError(
            f"{_RULE}, of one length for all, but the shapes are {_listed(given)}. Expected: "
            f"{_listed(given, lambda shape: ('draws', *shape[1:]))}. Repeat a constant for each draw, or write it "
            "into the function."
        )
    try:
        model = wrap(_without_axes(given, 1))
    except DataError as error:
        hint = f"One draw has the shapes {_listed(_without_axes(given, 1))}." if error.__cause__ else ""
        raise _misshapen(wrap, given, draws) or DataError(f"{error} {hint}".strip()) from error.__cause__
    count = caps.require_count("The number of draws", len(arrays[0]), 1, caps.DRAWS)
    for name, array in zip(given.stems, arrays, strict=True):
        if not np.isfinite(array).all():
            raise DataError(f"{name} is NaN or infinite in draw {np.argwhere(~np.isfinite(array))[0, 0]}.")
    vectors = np.hstack([array.reshape(count, array[0].size) for array in arrays])
    if _reads_draws_as_parameters(sample, model, vectors):
        raise _transposed(given)
    return model, vectors


def _share_axes(layout: ParameterTree, axes: int) -> bool:
    """Whether all leaves have the same first so many axes."""
    return min(map(len, layout.shapes)) >= axes and len({shape[:axes] for shape in layout.shapes}) == 1


def _without_axes(layout: ParameterTree, axes: int) -> ParameterTree:
    return replace(layout, shapes=tuple(shape[axes:] for shape in layout.shapes))


def _misshapen(wrap: _Wrap, given: ParameterTree, draws: Any) -> DataError | None:
    """The error for a common slip, if the function takes the draws when they are read that way."""

    def takes(layout: ParameterTree) -> bool:
        try:
            wrap(layout)
        except DataError:
            return False
        return True

    if _share_axes(given, 2) and takes(_without_axes(given, 2)):
        return DataError(
            f"The draws seem to be grouped by chain: the shapes are {_listed(given)}. Expected: "
            f"{_listed(given, lambda shape: (math.prod(shape[:2]), *shape[2:]))}. Pass mcmc.get_samples(), or join "
            "the chains with jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), draws)."
        )
    if isinstance(draws, list | tuple):
        members = [read_leaves(member, "draws") for member in draws]
        first, *others = (ParameterTree(tree, tuple(map(np.shape, leaves))) for leaves, tree in members)
        if first.size and all(other == first for other in others) and takes(first):
            return DataError(
                f"draws seems to be a list of {len(draws):,} sets of parameters. {_RULE}. Expected: "
                f"{_listed(first, lambda shape: (len(draws), *shape))}. Stack them with "
                "jax.tree.map(lambda *leaves: np.stack(leaves), *draws)."
            )
    if takes(given) and not _has_ragged_draws(given, takes):
        return DataError(
            f"draws seems to be one set of parameters: the shapes are {_listed(given)}. {_RULE}. Expected: "
            f"{_listed(given, lambda shape: ('draws', *shape))}. For one draw alone, add that axis with "
            "jax.tree.map(lambda a: np.asarray(a)[None], params)."
        )
    is_last_shared = all(given.shapes) and len({shape[-1] for shape in given.shapes}) == 1
    if is_last_shared and takes(replace(given, shapes=tuple(shape[:-1] for shape in given.shapes))):
        return _transposed(given)
    return None


def _has_ragged_draws(given: ParameterTree, takes: Callable[[ParameterTree], bool]) -> bool:
    """Whether the leaves may as well have first axes of draws, whose lengths differ."""
    return all(given.shapes) and not _share_axes(given, 1) and takes(_without_axes(given, 1))


def _reads_draws_as_parameters(sample: Sample, model: UserModel, vectors: np.ndarray) -> bool:
    """A matrix with a row for each parameter raises no error. The function then reads just so many of its columns."""
    count, size = vectors.shape
    if model.layout.shapes != ((size,),) or not 1 < count < size / 4:
        return False
    cut = np.where(np.arange(size) < np.array([[count], [count - 1]]), vectors[0], np.nan)
    with_all, with_fewer = np.isnan(cumulative_hazards(sample, model, cut, *probe(sample, 4))).any(axis=(1, 2))
    return bool(with_fewer and not with_all)


def _transposed(given: ParameterTree) -> DataError:
    return DataError(
        f"The draws seem to lie along the last axis: the shapes are {_listed(given)}. {_RULE}. Expected: "
        f"{_listed(given, lambda shape: (shape[-1], *shape[:-1]))}. Move it with "
        "jax.tree.map(lambda a: np.moveaxis(a, -1, 0), draws)."
    )


def _listed(layout: ParameterTree, change: Callable[[Any], _Shape] = tuple) -> str:
    """Such as `level (500,), slopes (500, 2)`. Of many leaves, one with each first axis is shown before the others."""
    firsts = [shape[:1] for shape in layout.shapes]
    order = sorted(range(len(firsts)), key=lambda at: firsts.index(firsts[at]) != at)
    stems = layout.stems
    shown = [f"{stems[at]} {change(layout.shapes[at])}".replace("'", "") for at in sorted(order[:_MOST_SHOWN])]
    return ", ".join(shown) + (f" and {len(order) - _MOST_SHOWN:,} more" if len(order) > _MOST_SHOWN else "")
