"""Each row's value with two derivatives by the predictors, carried through arithmetic. NumPy has no autodiff."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.regression.derivatives import RowDerivatives
from jaxsurv.core.special import log1mexp


class Jet(NamedTuple):
    """A `value`, its `slopes` with one more axis in front, and its `curvatures` with two. Their axes broadcast."""

    value: Array
    slopes: Array
    curvatures: Array

    @classmethod
    def variables(cls, values: Sequence[Array]) -> list["Jet"]:
        count, ones, dtype = len(values), [1] * values[0].ndim, values[0].dtype
        axes, flat = xp.eye(count, dtype=dtype).reshape(count, count, *ones), xp.zeros((count, count, *ones), dtype)
        return [cls(value, axis, flat) for value, axis in zip(values, axes, strict=True)]

    def shifted(self, constant: Array) -> "Jet":
        return self._replace(value=self.value + constant)

    def negated(self) -> "Jet":
        return Jet(-self.value, -self.slopes, -self.curvatures)

    def plus(self, other: "Jet") -> "Jet":
        return Jet(self.value + other.value, self.slopes + other.slopes, self.curvatures + other.curvatures)

    def minus(self, other: "Jet") -> "Jet":
        return Jet(self.value - other.value, self.slopes - other.slopes, self.curvatures - other.curvatures)

    def times(self, other: "Jet") -> "Jet":
        (a, da, dda), (b, db, ddb) = self, other
        cross = da[:, None] * db[None]
        curvatures = dda * b[None, None] + ddb * a[None, None] + (cross + cross.swapaxes(0, 1))
        return Jet(a * b, da * b[None] + db * a[None], curvatures)

    def through(self, value: Array, slope: Array, bend: Array) -> "Jet":
        """A function of this, from its value and its two derivatives here."""
        curvatures = slope[None, None] * self.curvatures + (bend[None] * self.slopes)[:, None] * self.slopes[None]
        return Jet(value, slope[None] * self.slopes, curvatures)

    def through_with(self, other: "Jet", parts: Sequence[Array] | Array) -> "Jet":
        """A function f of this (a) and another (b), from f, f_a, f_b, f_aa, f_ab and f_bb."""
        value, by_a, by_b, aa, ab, bb = (part[None] for part in parts)
        da, db = self.slopes, other.slopes
        curvatures = (aa * da + ab * db)[:, None] * da[None] + (ab * da + bb * db)[:, None] * db[None]
        curvatures += by_a[None] * self.curvatures
        curvatures += by_b[None] * other.curvatures
        return Jet(value[0], by_a * da + by_b * db, curvatures)

    def exp(self) -> "Jet":
        value = xp.exp(self.value)
        return self.through(value, value, value)

    def log1mexp(self) -> "Jet":
        value = log1mexp(self.value)
        odds = xp.exp(self.value - value)
        slopes = -odds[None] * self.slopes  # taken first, since the square of the odds may overflow
        return Jet(value, slopes, slopes[:, None] * (self.slopes - slopes)[None] - odds[None, None] * self.curvatures)

    def where(self, condition: Array, otherwise: "Jet | float") -> "Jet":
        """This where the condition holds."""
        others = otherwise if isinstance(otherwise, Jet) else (otherwise, 0.0, 0.0)
        pairs = enumerate(zip(self, others, strict=True))
        return Jet(*(xp.where(condition[(np.newaxis,) * axes], *pair) for axes, pair in pairs))

    def rows(self) -> RowDerivatives:
        triangle = [list(row[: at + 1]) for at, row in enumerate(self.curvatures)]
        return RowDerivatives(self.value, list(self.slopes), triangle)
