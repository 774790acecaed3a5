"""A user's functions as a `core.Model`, and their pytree of parameters as one named vector."""

import gc
import hashlib
import math
from collections import namedtuple
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, PyTreeDef, SequenceKey
from jax.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.core import Derivatives, Lifetime, Model, Rows
from jaxsurv.core.backend import Array, PyTree
from jaxsurv.core.special import log1mexp, safe_log
from jaxsurv.errors import DataError
from jaxsurv.runtime.process import our_settings


@dataclass(frozen=True)
class ParameterTree:
    """The structure of a pytree, and the shape of each leaf."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, start: PyTree) -> tuple[Self, np.ndarray]:
        """The layout of `start`, and its numbers. A list of numbers is one array."""
        arrays, structure = read_leaves(start, "start")
        vector = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
        caps.require_count("The number of parameters in start", len(vector), 1, caps.CELLS)
        if not np.isfinite(vector).all():
            raise DataError("start has a value that is NaN or infinite.")
        return cls(structure, tuple(array.shape for array in arrays)), vector

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: Array) -> PyTree:
        """NumPy's arrays stay NumPy's, which `ravel_pytree` would not give. Each leaf keeps any leading axes."""
        places = zip(pairwise(accumulate(map(math.prod, self.shapes), initial=0)), self.shapes, strict=True)
        leaves = [vector[..., start:stop].reshape(vector.shape[:-1] + shape) for (start, stop), shape in places]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def stems(self) -> list[str]:
        """The name of each leaf."""
        paths = ("".join(map(_step, path)) for path, _ in jax.tree.flatten_with_path(self._numbered)[0])
        stems = (path.removeprefix(".") for path in paths)
        return [stem if stem[:1] not in ("", "[") else f"params{stem}" for stem in stems]

    def names(self, terms: list[str]) -> list[str]:
        """Such as `growth`, `layer.bias[3]` and, along an axis as long as the covariates, `coef[treated]`."""
        names = []
        for stem, shape in zip(self.stems, self.shapes, strict=True):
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
        leaves, structure = jax.tree.flatten(_rebuild(outline))
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def _numbered(self) -> PyTree:
        return jax.tree.unflatten(self.structure, range(len(self.shapes)))


def read_leaves(tree: PyTree, argument: str) -> tuple[list[np.ndarray], PyTreeDef]:
    """The arrays of a user's pytree, and its structure. A list of numbers is one array."""
    try:
        leaves, structure = jax.tree.flatten(tree, is_leaf=_is_list_of_numbers)
        return [np.asarray(leaf, float) for leaf in leaves], structure
    except (TypeError, ValueError) as error:
        raise DataError(f"{argument} must hold numbers and arrays, in dicts, tuples or any pytree: {error}") from None


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float | np.number) or _is_list_of_numbers(item) for item in node
    )


def _step(key: object) -> str:
    return f".{key.key}" if isinstance(key, DictKey) else str(key)


def _outline(node: PyTree, shapes: tuple[tuple[int, ...], ...]) -> Any:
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


def _rebuild(outline: Any) -> PyTree:
    if outline is None:
        return None
    kind, parts, *keys = outline
    if kind == "array":
        caps.require_count("The size of a parameter", math.prod(parts), 0, caps.CELLS)
        return np.broadcast_to(0.0, parts)
    children = [_rebuild(part) for part in parts]
    if kind == "record":
        return namedtuple("Params", keys[0], rename=True)(*children)  # type: ignore[misc]
    if kind == "dict":
        return dict(zip(keys[0], children, strict=True))
    return children if kind == "list" else tuple(children)


class Frozen:
    """A scalar function of the parameters, as it was when it was handed over.

    It is traced once, so a global that changes later cannot change a fit. Two that compute the same are
    equal, and share their compiled code.
    """

    def __init__(
        self, function: Callable[..., ArrayLike], layout: ParameterTree, shapes: tuple[tuple[int, ...], ...]
    ) -> None:
        from jax.extend.core import ClosedJaxpr, jaxpr_as_fun  # slow to import

        def of_vector(vector: Array, *args: Array) -> Array:
            return jnp.asarray(function(layout.unflatten(vector), *args), vector.dtype)

        def trace() -> jax.stages.Traced:
            return jax.jit(of_vector).trace(*(jax.ShapeDtypeStruct(s, jnp.float64) for s in ((layout.size,), *shapes)))

        # JAX gives a NumPy array the precision in which it first saw it, for as long as any trace holds that version.
        # So the user's earlier traces in single precision may have to go, and we keep only copies of such arrays.
        with our_settings():
            traced = trace()
            if (shape := traced.out_info.shape) not in ((), (1,)):
                raise ValueError(f"it must return one number, not an array of shape {shape}")
            if not _lowers(traced):
                del traced
                jax.clear_caches()
                gc.collect()
                traced = trace()
            program = traced.lower().as_text()
        self._digest = hashlib.sha256(program.encode()).digest()
        constants = [each.copy() if isinstance(each, np.ndarray) else each for each in traced.jaxpr.consts]
        self.shapes = shapes
        self._evaluate = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr.jaxpr, constants))
        self._source = function, layout

    def __call__(self, *args: Array) -> Array:
        return self._evaluate(*args)[0].reshape(())

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __reduce__(self) -> tuple[object, ...]:
        return Frozen, (*self._source, self.shapes)


def _lowers(traced: jax.stages.Traced) -> bool:
    try:
        traced.lower()
    except ValueError:
        return False
    return True


class _HazardLifetime(NamedTuple):
    """The `Lifetime` of a cumulative hazard. The hazard is its derivative just before each time."""

    function: Frozen
    params: Array
    x: Array
    minds_kinks: bool

    def cumulative_hazard(self, time: Array) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(time), self.x.shape[:-1])
        time = jnp.broadcast_to(time, shape).ravel()
        x = jnp.broadcast_to(self.x, (*shape, self.x.shape[-1])).reshape(len(time), self.x.shape[-1])
        return jax.vmap(self.function, (None, 0, 0))(self.params, time, x).reshape(shape)

    def hazard(self, time: Array) -> Array:
        time = jnp.where(time > 0, time, 1e-150)  # the limit at 0, where a logarithm of time would give NaN
        if self.minds_kinks:  # at a kink, JAX takes either slope or their mean, according to how it was written
            time = time * (1 - max(2e-14, 4 * float(jnp.finfo(time.dtype).eps)))
        return jax.jvp(self.cumulative_hazard, (time,), (jnp.ones_like(time),))[1]

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        log_survival = -self.cumulative_hazard(time)
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(jnp.maximum(self.hazard(time), 0)) - self.cumulative_hazard(time)


@jax.tree_util.register_static
@dataclass(frozen=True)
class HazardModel(Model):
    """The model whose units have this cumulative hazard. One from a file before format 4 `averages_kinks`."""

    function: Frozen
    averages_kinks: bool = False

    def lifetime(self, params: Array, x: Array) -> _HazardLifetime:
        return _HazardLifetime(self.function, params, x, not self.averages_kinks)

    def start(self, rows: Rows) -> Array:
        raise NotImplementedError("The user gives the start.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UserModel(Model):
    """A `HazardModel` or the user's own `core.Model`, with the structure of its parameters and a scalar roughness.

    Attributes:
        inner: The model.
        layout: How the parameter vector is shown to the user.
        rough: Replaces the inner model's roughness.
        needs_rough: Whether the fit had one. A loaded fit may lack it.
    """

    inner: Model
    layout: ParameterTree = field(metadata={"static": True})
    rough: Frozen | None = field(metadata={"static": True})
    needs_rough: bool = field(metadata={"static": True})

    def require_roughness(self) -> None:
        if self.needs_rough and self.rough is None:
            raise DataError("This needs the fit's roughness, which no file holds. Pass it to js.load as roughness=.")

    def roughness(self, params: Array) -> Array:
        roughness = self.rough(params) if self.rough else self.inner.roughness(params)
        return _with_derivatives(params, *roughness) if isinstance(roughness, Derivatives) else roughness

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.inner.lifetime(params, x)

    def start(self, rows: Rows) -> Array:
        return self.inner.start(rows)

    def prepare(self, rows: Rows) -> PyTree:
        return self.inner.prepare(rows)

    def derivatives(self, params: Array, data: PyTree) -> Derivatives:
        return self.inner.derivatives(params, data)

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        return self.inner.row_log_likelihood(params, rows)

    def lower_bounds(self, params: Array) -> Array | None:
        return self.inner.lower_bounds(params)

    def displace(self, params: Array, change: Array) -> Array:
        return self.inner.displace(params, change)


def _with_derivatives(params: Array, value: Array, gradient: Array, hessian: Array) -> Array:
    """`value`, in a form from which autodiff recovers this gradient and Hessian."""
    step = params - jax.lax.stop_gradient(params)
    value, gradient, hessian = jax.lax.stop_gradient((value, gradient, hessian))
    return value + step @ (gradient + hessian @ step / 2)
