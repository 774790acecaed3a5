"""A user's pytree of parameters as one vector, with a name for each number."""

import math
from collections import namedtuple
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import DictKey, GetAttrKey, PyTreeDef, SequenceKey

from jaxsurv import caps
from jaxsurv.errors import DataError


@dataclass(frozen=True)
class Layout:
    """The structure of a pytree, and the shape of each leaf."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, start: Any) -> tuple[Self, np.ndarray]:
        """The layout of `start`, and its numbers. A list of numbers is one array."""
        try:
            leaves, structure = jax.tree.flatten(start, is_leaf=_is_list_of_numbers)
            arrays = [np.asarray(leaf, float) for leaf in leaves]
        except (TypeError, ValueError) as error:
            raise DataError(f"start must hold numbers and arrays, in dicts, tuples or any pytree: {error}") from None
        vector = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
        caps.require_count("The number of parameters in start", len(vector), 1, caps.COLUMNS * 10)
        if not np.isfinite(vector).all():
            raise DataError("start has a value that is NaN or infinite.")
        return cls(structure, tuple(array.shape for array in arrays)), vector

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: np.ndarray | Array) -> Any:
        """NumPy's arrays stay NumPy's. `ravel_pytree` would give JAX's, in the caller's precision."""
        places = pairwise(accumulate(map(math.prod, self.shapes), initial=0))
        leaves = [vector[start:stop].reshape(shape) for (start, stop), shape in zip(places, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def names(self, terms: list[str]) -> list[str]:
        """Such as `growth`, `layer.bias[3]` and, along an axis as long as the covariates, `coef[treated]`."""
        names, paths = [], jax.tree.flatten_with_path(self._numbered)[0]
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            stem = "".join(map(_step, path)).removeprefix(".")
            stem = stem if stem[:1] not in ("", "[") else f"params{stem}"
            by_terms = shape[:1] == (len(terms),)
            for index in np.ndindex(shape):
                words = [terms[i] if by_terms and axis == 0 else str(i) for axis, i in enumerate(index)]
                names.append(f"{stem}[{', '.join(words)}]" if shape else stem)
        return names

    def outline(self) -> Any:
        """The structure in plain values, for a file. A class of the user's keeps only the names of its fields."""
        return _outline(self._numbered, self.shapes)

    @classmethod
    def from_outline(cls, outline: Any) -> Self:
        return cls.of(_rebuild(outline))[0]

    @property
    def _numbered(self) -> Any:
        return jax.tree.unflatten(self.structure, range(len(self.shapes)))


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float | np.number) or _is_list_of_numbers(item) for item in node
    )


def _step(key: Any) -> str:
    return f".{key.key}" if isinstance(key, DictKey) else str(key)


def _outline(node: Any, shapes: tuple[tuple[int, ...], ...]) -> Any:
    if node is None:
        return None
    if isinstance(node, int):
        return ["array", list(shapes[node])]
    children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    keys, parts = [path[0] for path, _ in children], [_outline(child, shapes) for _, child in children]
    if keys and all(isinstance(key, GetAttrKey) for key in keys):
        return ["record", parts, [key.name for key in keys]]
    if any(isinstance(key, DictKey) for key in keys) or node == {}:
        return ["dict", parts, [key.key for key in keys]]
    return ["list" if isinstance(node, list) and all(isinstance(key, SequenceKey) for key in keys) else "tuple", parts]


def _rebuild(outline: Any) -> Any:
    if outline is None:
        return None
    kind, parts, *keys = outline
    if kind == "array":
        caps.require_count("The size of a parameter", math.prod(parts), 0, caps.COLUMNS * 10)
        return np.zeros(parts)
    children = [_rebuild(part) for part in parts]
    if kind == "record":
        return namedtuple("Params", keys[0], rename=True)(*children)  # type: ignore[misc]
    if kind == "dict":
        return dict(zip(keys[0], children, strict=True))
    return children if kind == "list" else tuple(children)
