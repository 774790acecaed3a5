"""The names of a regression's parameters and columns. Nothing else counts positions."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import jax

WALK_TERMS = 10  # the parameters by which one column's effect changes with time


def dot(x: jax.Array, coef: jax.Array) -> jax.Array:
    """`x @ coef`; or for many draws, with `coef` of shape (draws, 1, 1, columns) and `x` of (1, rows, 1, columns)."""
    return x @ coef if coef.ndim == 1 else (coef[:, 0, 0] @ x[0, :, 0].T)[..., None]


def named_slices(lengths: dict[str, int]) -> dict[str, slice]:
    """The places of parts of these lengths, side by side."""
    ends = pairwise(accumulate(lengths.values(), initial=0))
    return {name: slice(*pair) for name, pair in zip(lengths, ends, strict=True)}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """What a regression is made of.

    Attributes:
        predictors: The name of each linear predictor, and its number of columns. The first holds the formula's terms.
        intercepts: Whether each has an intercept, as its first parameter.
        baseline: The number of the kernel's own parameters: a mixture's shape, or a spline.
        strata: How many sets of those there are.
        has_offset: Whether the rows have an offset, which is added to the first predictor.
        varying: The number of columns whose effect changes with time.
        has_groups: Whether the rows are in the groups of a frailty.
    """

    predictors: tuple[tuple[str, int], ...]
    intercepts: bool
    baseline: int = 0
    strata: int = 1
    has_offset: bool = False
    varying: int = 0
    has_groups: bool = False

    @cached_property
    def names(self) -> list[str]:
        return [name for name, _ in self.predictors]

    @cached_property
    def params(self) -> dict[str, slice]:
        """The predictors' coefficients, then "baseline" and "varying"."""
        coefficients = {name: self.intercepts + width for name, width in self.predictors}
        return named_slices(
            coefficients | {"baseline": self.strata * self.baseline, "varying": self.varying * WALK_TERMS}
        )

    @cached_property
    def columns(self) -> dict[str, slice]:
        """The predictors' columns of `x`, then "varying". Any may be empty."""
        return named_slices(dict(self.predictors) | {"varying": self.varying})

    @property
    def size(self) -> int:
        """The number of parameters that the solver moves. After them a fitted frailty has its standard deviation."""
        return self.params["varying"].stop

    @property
    def coefficients(self) -> slice:
        """Those of all predictors."""
        return slice(0, self.params["baseline"].start)

    def slopes(self, predictor: str) -> slice:
        """A predictor's parameters without its intercept."""
        return slice(self.params[predictor].start + self.intercepts, self.params[predictor].stop)

    def baseline_of(self, stratum: int) -> slice:
        start = self.params["baseline"].start + stratum * self.baseline
        return slice(start, start + self.baseline)
