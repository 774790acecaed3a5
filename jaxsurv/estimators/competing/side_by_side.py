"""Competing causes that each have a model: their rows, curves and coefficients side by side."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.sample import Sample
from jaxsurv.errors import each_warning_once
from jaxsurv.parts import Parts
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query
from jaxsurv.uncertainty.coefficients import Coefficients


@dataclass(frozen=True)
class CauseRows:
    """The rows of all causes' fits as one sample, whose covariates are theirs side by side.

    Attributes:
        sample: Its distinct rows are at least as fine as any cause's.
        columns: Each cause's part of `x`.
        rows: For each cause, its own distinct row for each of the sample's.
    """

    sample: Sample
    columns: list[slice]
    rows: list[np.ndarray]

    @classmethod
    def of(cls, whole: Sample, samples: list[Sample]) -> "CauseRows":
        example = np.empty(len(whole.weights), int)
        example[whole.positions] = np.arange(len(whole.positions))
        rows = [sample.positions[example] for sample in samples]
        known = whole.covariates
        designs = [part for sample in samples for part in sample.covariates.parts]
        covariates = Covariates(designs, known.profiles, known.discrete, known.kinds, ranges=known.ranges)
        x = np.hstack([sample.x[own] for sample, own in zip(samples, rows, strict=True)])
        return cls(replace(whole, covariates=covariates, x=x), slices([s.x.shape[1] for s in samples]), rows)

    def weights(self, position: int, weights: np.ndarray) -> np.ndarray:
        """Weights of the sample's rows, one set in each row of `weights`, as those of one cause's own distinct rows."""
        return np.array([np.bincount(self.rows[position], draw) for draw in weights])


def ends_for_cause(sample: Sample, position: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows' lower and upper ends, with the other causes as censoring.

    A failure of another cause within an interval is censored at its middle. The joint fit then corrects that.
    """
    is_own = np.asarray(sample.cause == position)
    # The oldest keep their upper ends, so that the model spans all ages seen.
    censored = np.where(sample.last == sample.last.max(), sample.last, (sample.lower + sample.last) / 2)
    return np.where(is_own, sample.lower, censored), np.where(is_own, sample.upper, np.inf)


def slices(lengths: list[int]) -> list[slice]:
    """The places of parts of these lengths, side by side."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


@dataclass(frozen=True)
class Causes:
    """Each cause's parts, and where its entries stand in the estimate of all."""

    rows: CauseRows
    each: list[Parts]
    entries: list[np.ndarray]

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> list[Curves]:
        places = zip(self.each, self.entries, self.rows.columns, strict=True)
        return [parts.family.curves(estimates[:, entries], x[:, columns]) for parts, entries, columns in places]

    def refits(self, weights: np.ndarray, mesh: Mesh | None) -> list[np.ndarray]:
        """Each cause's estimates, fitted on its own under these weights of the whole sample."""
        return [parts.fitted_rows.refit(self.rows.weights(i, weights), mesh) for i, parts in enumerate(self.each)]

    def family(self, curves: Callable[[np.ndarray, np.ndarray], Curves], row_cost: int) -> CurveFamily:
        families = [parts.family for parts in self.each]
        title = f"Competing risks ({', '.join(dict.fromkeys(family.title for family in families))})"
        starts_at_entry = any(family.starts_at_entry for family in families)
        features = self._features if all(family.features for family in families) else None
        row_cost += sum(family.row_cost for family in families)
        latent = np.zeros(sum(map(len, self.entries)))
        for family, entries in zip(families, self.entries, strict=True):
            latent[entries] = 0 if family.latent is None else family.latent
        more: dict[str, Any] = {"features": features, "latent": latent if latent.any() else None}
        return CurveFamily(title, curves, families[0].has_hazard, starts_at_entry, row_cost, self._review, **more)

    def of_one(self, whole: Parts, position: int, **changes: Any) -> Parts:
        """The parts of all causes, with one's terms."""
        place: dict[str, Any] = {"entries": self.entries[position], "columns": self.rows.columns[position]}
        return replace(whole, regression=self.each[position].regression, **place | changes)

    def _features(self, x: np.ndarray) -> np.ndarray:
        pairs: Any = zip(self.each, self.rows.columns, strict=True)
        return np.hstack([parts.family.features(x[:, own]) for parts, own in pairs])

    def coefficients(self, position: int, estimate: np.ndarray, covariance: Callable[[], np.ndarray]) -> Coefficients:
        """One cause's coefficients, as functions of the estimate of all."""
        own = self._named[position]
        matrix = np.zeros((len(own.names), self._leading))
        columns, better = self.entries[position][: own.matrix.shape[1]], own.own_limits
        matrix[:, columns] = own.matrix
        entries = self.entries[position]
        own_limits = better and (lambda rows, level: better(rows[:, entries[entries < rows.shape[1]]], level))
        return replace(own, matrix=matrix, estimate=estimate, inner_covariance=covariance, own_limits=own_limits)

    def all_coefficients(self, estimate: np.ndarray, covariance: Callable[[], np.ndarray]) -> Coefficients:
        """The coefficients of all causes, each named after its cause."""
        each = [self.coefficients(position, estimate, covariance) for position in range(len(self.each))]
        names: list[str] = []
        terms: dict[str, list[int]] = {}
        for cause, own in zip(self.rows.sample.causes, each, strict=True):
            terms |= {f"{cause}: {term}": [len(names) + i for i in at] for term, at in own.terms.items()}
            names += [f"{cause}: {name}" for name in own.names]
        matrix, offset = np.vstack([own.matrix for own in each]), np.concatenate([own.offset for own in each])
        # An AFT cause has an intercept, which is no ratio, so its time ratios are asked of the cause.
        ratio = "hazard_ratio" if all(own.ratio == "hazard_ratio" for own in each) else None
        return Coefficients(names, matrix, offset, estimate, covariance, terms, ratio, min(own.df for own in each))

    @property
    def _named(self) -> list[Coefficients]:
        return [parts.coefficients for parts in self.each if parts.coefficients]

    @property
    def _leading(self) -> int:
        """How many of the estimate's first entries the coefficients depend on."""
        pairs = zip(self.entries, self._named, strict=True)
        return max(entries[: own.matrix.shape[1]].max(initial=-1) for entries, own in pairs) + 1

    def _review(self, query: Query, values: np.ndarray) -> np.ndarray:
        with each_warning_once():
            for parts, columns in zip(self.each, self.rows.columns, strict=True):
                values = parts.family.review(replace(query, x=query.x[:, columns]), values)
        return values
