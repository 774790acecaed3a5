"""Random effects for NUTS, in coordinates that would be standard normal if each group's likelihood were normal."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.core import Rows
from jaxsurv.core.backend import Array
from jaxsurv.core.regression.effects import OWN_ERRORS
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.quadrature import apply, cholesky, diagonal, invert
from jaxsurv.fit.groups.solver import dense
from jaxsurv.fit.groups.working import positive_part
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.runtime.compiling import on_host

_MOST_COUPLED = 1_000_000  # slopes by coarser effects that are worth a product in each step


class _Term(NamedTuple):
    """One random term. The groups are on the last axis.

    Attributes:
        group: That of each row.
        columns: With the shape (width, rows).
        score: With `information`, the normal likelihood that each group's rows give its effects.
        information: That likelihood's curvature.
        slopes: The score's derivatives by the parameters, and perhaps by the coarser terms' effects after them.
    """

    group: Array
    columns: Array
    score: Array
    information: Array
    slopes: Array


class Placed(NamedTuple):
    """For each term the Cholesky factor of its covariance and its effects; and the log prior density of their z."""

    factors: list[Array]
    effects: list[Array]
    log_density: Array


class RandomTerms(NamedTuple):
    """All of a fit's. Their standard deviations are those of the whitened columns, and count in an AFT model's scales.

    Attributes:
        terms: With the finest last.
        point: The parameters and the coarser effects at the fit.
        to_shared: Gives the shared errors of `GroupEffects` from the coarser effects' own.
    """

    terms: list[_Term]
    point: Array
    to_shared: Array

    @classmethod
    @on_host()
    def of(cls, likelihood: Likelihood, rows: Rows) -> Self:
        model, solver = likelihood.optimum.model, likelihood.solver()
        solver.derivatives(model, likelihood.solved)
        size, (point, total, sites, cross) = solver.size, solver.expansion
        found, start = [], 0
        for term, covariance in zip(solver.columns[:-1], solver.covariances, strict=False):
            at = (start + np.arange(term.size).reshape(term.groups, term.width)).T
            information = positive_part(-total.hessian[size + at[:, None], size + at[None]])
            precision = information + np.linalg.inv(covariance)[..., None]
            slopes = np.einsum("abg,bgp->agp", precision, solver.follows[at])
            found.append((apply(precision, point[size + at]), information, slopes))
            start += term.size
        if solver.columns[-1].size * start > _MOST_COUPLED:
            cross = [each @ np.vstack([np.eye(size), solver.follows]) for each in cross]
        information = positive_part(sites.information)
        found.append((sites.score + apply(information, sites.mean), information, np.array(list(map(dense, cross)))))
        assert rows.group is not None
        terms = [
            _Term(rows.group[:, at], effects.columns(rows.inputs).T, *site)
            for at, (effects, site) in enumerate(zip(model.effects, found, strict=True))
        ]
        leading = size + sum(each.width * (each.width + 1) // 2 for each in model.effects)
        shared = np.vstack([each.slopes.reshape(each.mean.size, -1)[:, leading:] for each in model.effects])[:start]
        # Several errors that were dealt into one have a mean that scatters less than it does.
        return cls(terms, point, np.linalg.pinv(shared) * np.sqrt(max(start / max(shared.shape[1], 1), 1)))

    @property
    def size(self) -> int:
        """The number of effects."""
        return sum(term.score.size for term in self.terms)

    @property
    def widths(self) -> list[int]:
        return [len(term.score) for term in self.terms]

    def _factors(self, sds: Array, tilts: Array) -> list[Array]:
        """Each row of a factor points along its `tilts` and a 1."""
        factors = []
        for width in self.widths:
            (own, sds), (lower, tilts) = jnp.split(sds, [width]), jnp.split(tilts, [width * (width - 1) // 2])
            rows = jnp.eye(width).at[np.tril_indices(width, -1)].set(lower)
            factors.append(rows * (own / jnp.linalg.norm(rows, axis=1))[:, None])
        return factors

    def place(self, model: Regression, params: Array, sds: Array, tilts: Array, z: Array) -> Placed:
        return self._place(model, params, sds, tilts, z, is_prior=False)[0]

    def from_prior(self, model: Regression, params: Array, sds: Array, tilts: Array, normal: Array) -> Array:
        """The z at which the effects are a draw from their prior, made of these standard normal numbers."""
        return self._place(model, params, sds, tilts, normal, is_prior=True)[1]

    def _place(
        self, model: Regression, params: Array, sds: Array, tilts: Array, numbers: Array, is_prior: bool
    ) -> tuple[Placed, Array]:
        unit, fitted = (model.prior_units(at)[0] for at in (params, self.point[: len(params)]))
        sharper, factors = (unit / fitted) ** 2, self._factors(sds / unit, tilts)
        effects: list[Array] = []
        coordinates, total = [], jnp.zeros(())
        for term, factor in zip(self.terms, factors, strict=True):
            own, numbers = jnp.split(numbers, [term.score.size])
            z, whiten = own.reshape(term.score.shape), invert(factor[..., None])[0][..., 0]
            root = cholesky(sharper * term.information + (whiten.T @ whiten)[..., None])
            moved = jnp.hstack([params, *(each.T.ravel() for each in effects)])[: term.slopes.shape[2]]
            score = sharper * (term.score + term.slopes @ (moved - self.point[: len(moved)]))
            inverse = invert(root)[0]
            if is_prior:
                z = jnp.subtract(apply(root.swapaxes(0, 1), factor @ z), apply(inverse, score))
            effects.append(apply(inverse.swapaxes(0, 1), apply(inverse, score) + z))
            coordinates.append(z.ravel())
            total -= ((whiten @ effects[-1]) ** 2).sum() / 2
            total -= jnp.log(diagonal(root)).sum() + z.shape[1] * jnp.log(jnp.diag(factor)).sum()
        return Placed(factors, effects, total), jnp.concatenate(coordinates)

    def shifts(self, placed: Placed) -> Array:
        """What the effects add to each row's first predictor."""
        pairs = zip(self.terms, placed.effects, strict=True)
        return jnp.stack([(effects[:, term.group] * term.columns).sum(axis=0) for term, effects in pairs]).sum(axis=0)

    def estimate(self, model: Regression, params: Array, placed: Placed) -> Array:
        """The fit's kind of estimate that has these effects; or for many groups, effects that scatter as these do."""
        assert model.effects is not None and model.effects[-1].spread is not None
        fitted, spread, roots = model.effects, model.effects[-1].spread, []
        for factor in placed.factors:
            axes, lengths, _ = jnp.linalg.svd(factor)
            roots.append(((axes * lengths[None]) @ axes.T)[np.tril_indices(len(factor))])
        leading = jnp.hstack([params, *roots])

        def errors(at: int, given: Array) -> Array:
            term = fitted[at]
            return (
                placed.effects[at].T
                - term.mean
                - term.slopes[..., : len(given)] @ (given - term.estimate[: len(given)])
            )

        if len(self.terms) > 1:
            coarse = jnp.concatenate([errors(at, leading).ravel() for at in range(len(self.terms) - 1)])
            leading = jnp.concatenate([leading, self.to_shared @ coarse])
        own = apply(invert(jnp.moveaxis(spread, 0, -1))[0], errors(-1, leading).T)
        return jnp.concatenate([leading, own.T.ravel()[:OWN_ERRORS]])
