"""From a fit for each transition to the maximum of the likelihood of all."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv.core.aft.families import without_cure
from jaxsurv.core.states.transitions import Transitions
from jaxsurv.estimators.states.joined import JoinedRows
from jaxsurv.estimators.states.joint import Start, covariance_of, fit_jointly
from jaxsurv.fit.penalties import NO_PENALTY, PenaltyGrid
from jaxsurv.fit.problem import Optimum, failure, leverage_side_by_side
from jaxsurv.fit.scaling import Scaling
from jaxsurv.fit.variance import sandwich_filling
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.parts import parts_of
from jaxsurv.runtime.compiling import on_host

MakeModel = Callable[..., Transitions]
"""Takes the fields of `Transitions`, up to the widths."""


class Combined(NamedTuple):
    """The maximum; each transition's fit there; and for some, whether a prior holds the "hazard" or the "effects"."""

    optimum: Optimum
    fits: list[Any]
    held: dict[int, str]


def combine_apart(rows: JoinedRows, fits: list[Any], make: MakeModel) -> Combined:
    """For a likelihood that splits by transition, so that their own fits are its maximum."""
    each = list(map(_likelihood, fits))
    optimum = _side_by_side([one.optimum for one in each], make)
    if rows.sample.robust:
        scores = np.hstack([shares @ one.all_scores() for one, shares in zip(each, rows.shares, strict=True)])
        meat = sandwich_filling(rows.sample, [(slice(None), scores)])
        for one, at in zip(each, optimum.model.places, strict=True):
            if one.optimum.leverage:
                meat[at, at] = one.optimum.meat
        optimum = optimum._replace(meat=meat)
    return Combined(optimum, fits, {})


def combine_jointly(
    rows: JoinedRows, fits: list[Any], make: MakeModel, mesh: Mesh | None = None, made_up: Collection[int] = ()
) -> Combined:
    """For one that does not. The fits that come back have the joint estimate, with its errors and penalties."""
    starts = [_smoothed(Start(_likelihood(fit), _grid(fit), at in made_up)) for at, fit in enumerate(fits)]
    apart = _side_by_side([start.likelihood.optimum for start in starts], make)
    optimum, each, held = fit_jointly(rows.sample, apart, starts, mesh)
    fits = [type(fit)(fit.__jaxsurv_record__()._replace(optimum=own)) for fit, own in zip(fits, each, strict=True)]
    return Combined(optimum, fits, held)


def _smoothed(start: Start) -> Start:
    """Stand-in rows can give a hazard spikes that the real ones lack, and that would need many panels."""
    sample, optimum, grid = start.likelihood.sample, start.likelihood.optimum, start.grid
    usual = optimum.unit_weight * np.exp(grid.prior.log_lambda[0] + 1)
    if len(grid.penalties) == 1 or optimum.penalty > usual / 10:
        return start
    penalty, solver = grid.penalties[np.abs(np.log(grid.penalties / usual)).argmin()], start.likelihood.solver()
    solution = solver.solve(optimum.model, penalty)
    if failure(solution.status):
        return start
    smooth = optimum._replace(estimate=np.asarray(solution.params), penalty=float(penalty))
    return start._replace(likelihood=Likelihood(sample, smooth))


def _likelihood(fit: Any) -> Likelihood:
    likelihood = parts_of(fit).fitted_rows.likelihood
    assert likelihood
    return likelihood


def _grid(fit: Any) -> PenaltyGrid:
    """The penalties among which the fit chose its baseline's."""
    record = fit.__jaxsurv_record__()
    if "path" not in record._fields or not record.optimum.penalty:
        return NO_PENALTY
    model, path = record.optimum.model, record.path
    kernel: Any = without_cure(model.kernel)
    with on_host():
        prior = kernel.penalty_prior()
        has_bounds = model.lower_bounds(record.optimum.estimate) is not None
    prior = prior._replace(rank=model.layout.strata * prior.rank)
    unit = parts_of(fit).sampling.penalty_unit
    return PenaltyGrid(path.table.index.to_numpy(), unit, prior, path.select, ignores_bounds=has_bounds)


def _side_by_side(optima: list[Optimum], make: MakeModel) -> Optimum:
    """The transitions' own maxima as one, with no covariance between them."""
    first = optima[0]
    scalings = [each.scaling for each in optima]
    model = make(
        tuple(each.model for each in optima),
        np.array([scaling.unit for scaling in scalings]) / first.scaling.unit,
        np.array([each.penalty for each in optima], float),
        tuple(len(each.estimate) for each in optima),
        tuple(scaling.matrix.shape[1] for scaling in scalings),
    )
    is_widened = any(each.covariance is not None or each.terms for each in optima)
    covariance = block_diag(*map(covariance_of, optima)) if is_widened else None
    return first._replace(
        model=model,
        scaling=Scaling.side_by_side(scalings),
        penalty=1.0,
        meat=None,
        leverage=leverage_side_by_side(optima),
        terms=(),
        components=(),
        notes=(),
        covariance=covariance,
        loglik=sum(each.loglik for each in optima),
        penalized_loglik=sum(each.penalized_loglik for each in optima),
        edf=sum(each.edf for each in optima),
        df=min(each.df for each in optima),  # the more cautious, as for the units
        units=first.total / max(each.unit_weight for each in optima),
        estimate=np.concatenate([each.estimate for each in optima]),
        free=np.concatenate([each.free for each in optima]),
        precision=block_diag(*(each.precision for each in optima)),
        information=block_diag(*(each.information for each in optima)),
    )
