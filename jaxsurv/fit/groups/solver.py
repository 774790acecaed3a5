"""The likelihood with all random effects integrated out, at given covariances.

The finest grouping is integrated by quadrature. The effects of any others are found by Newton's method for each value
of the parameters, and integrated by Laplace's. So is the baseline of Cox's model. Together those are the *nuisance*.
"""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from jaxsurv.core import Derivatives, Lifetime, Model, Rows, Solution, Status
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import Inputs
from jaxsurv.core.models import solve, solve_path
from jaxsurv.core.regression.integrated import (
    ByShift,
    Integral,
    Settings,
    Sites,
)
from jaxsurv.core.regression.predictors import LinearModel
from jaxsurv.core.regression.quadrature import (
    FINE_RULES,
    MOST_MOVES,
    RULES,
    Nodes,
    Prior,
    apply,
    cholesky,
    covariance_of,
    invert,
)
from jaxsurv.fit.groups.columns import GroupedColumns, grouped_columns, require_room
from jaxsurv.fit.problem import Linear, M, Optimum, Problem, Solver
from jaxsurv.fit.variance import inverse, positive_definite
from jaxsurv.runtime.compiling import on_host

Matrix: TypeAlias = np.ndarray | sparse.csr_array

LEAST_SD, MOST_SD = 1e-3, 12.0  # in log hazard, or an AFT model's scales. The least stands for 0
LEAST_SHARE = 1e-4  # of a group's variance that each direction has, so that no correlation is quite 1
_FIRST_SD = 0.5
_FAR_ERRORS = 2.4  # how far above a variance its profile goes
_WIDEST = 0.375  # the variance, for each node along an effect, up to which a rule resolves a group without events
_DENSE = 100_000  # numbers in a matrix for which a sparse one's overhead does not pay
_SETTLED = 1e-4  # a gain in the nuisance that is taken without a look


@dataclass(frozen=True)
class Integrated(Model, Generic[M]):
    """A regression whose rows are a `GroupSolver`, which integrates the groups' effects out of its likelihood."""

    inner: M

    def derivatives(self, params: Array, data: "GroupSolver") -> Derivatives:
        return data.derivatives(self.inner, np.asarray(params))

    def roughness(self, params: Array) -> Array | Derivatives:
        return self.inner.roughness(params)

    def prior(self, params: Array) -> Derivatives | None:
        return self.inner.prior(params)

    def lower_bounds(self, params: Array) -> Array | None:
        return self.inner.lower_bounds(params)

    def coded_blocks(self) -> tuple[range, ...]:
        return self.inner.coded_blocks()

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.inner.lifetime(params, x)

    def lifetime_of(self, params: Array, inputs: Inputs) -> Lifetime:
        return self.inner.lifetime_of(params, inputs)

    def start(self, rows: Rows) -> Array:
        return self.inner.start(rows)


class Conditional(NamedTuple):
    """The finest groups' effects as normal, given the parameters and the nuisance.

    Attributes:
        point: Those two, side by side.
        mean: The mean there, shape (width, groups).
        covariance: With the shape (width, width, groups).
        slopes: For each of a group's effects, the mean's derivatives: shape (groups, len(point)).
    """

    point: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    slopes: list[Matrix]

    def shift_to(self, point: np.ndarray) -> np.ndarray:
        return np.array([slopes @ (point - self.point) for slopes in self.slopes])


class Expansion(NamedTuple):
    """The log-likelihood at a `point`, by the parameters and the nuisance and without the coarser terms' priors.

    `cross` is that of the `sites` by both, with a matrix for each of a group's effects.
    """

    point: np.ndarray
    total: Derivatives
    sites: Sites
    cross: list[Matrix]


def floored(root: np.ndarray, unit: float) -> np.ndarray:
    """The covariance with this root, kept just off singular."""
    covariance = root @ root.T
    shared = LEAST_SHARE * np.trace(covariance) if len(root) > 1 else 0.0
    return covariance + ((LEAST_SD * unit) ** 2 + shared) * np.eye(len(root))


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def mixed(weights: np.ndarray, matrices: list[Matrix]) -> list[Matrix]:
    """Each group's row of the `matrices`, combined by its own square of `weights`."""
    if isinstance(matrices[0], np.ndarray):
        return [sum(share[:, None] * matrix for share, matrix in zip(row, matrices, strict=True)) for row in weights]
    return [
        sum(sparse.diags_array(share) @ matrix for share, matrix in zip(row, matrices, strict=True)) for row in weights
    ]


@on_host()
def unit_of(model: LinearModel, params: Array) -> float:
    """That of a standard deviation: 1 in log hazard, or an AFT model's scale."""
    return float(1 / model.prior_units(params)[0]) if len(params) else 1.0


class GroupSolver(Solver[Linear]):
    """A solver at given symmetric `roots` of the random terms' covariances. It keeps what its last step found."""

    runs = 0  # the parameters of a baseline that is profiled out, with which the nuisance begins
    guide: Conditional | None = None  # where the finest effects are likely to go
    expansion: Expansion | None = None  # the last that was finite
    is_held = False  # whether the nodes stay where they were first put

    @on_host()
    def __init__(self, problem: Problem, model: Linear) -> None:
        super().__init__(problem, model)
        *coarse, finest = self.columns
        self.model, self.layout, self.size = model, model.layout, model.layout.size
        require_room(problem.sample.covariates.groups, self.columns, self.size + self.runs)
        self.coarse = sparse.hstack([each.matrix() for each in coarse], format="csr") if coarse else None
        self.multiples = [np.ones(each.groups) for each in self.columns]
        self.nuisance = np.r_[self._first_runs(), np.zeros(sum(each.size for each in coarse))]
        self.prior_mean = np.zeros(len(self.nuisance))
        self.follows, self.params = np.zeros((len(self.nuisance), self.size)), np.asarray(self.start)
        self.unit = unit_of(model, self.start)
        events = np.bincount(finest.group, problem.sample.counts * problem.sample.failed, finest.groups)
        self.few_events = float(np.quantile(events, 0.25))  # three of the finest groups in four have as many
        roots = [_FIRST_SD * self.unit * np.eye(each.width) for each in self.columns]
        self.move_to(roots if model.effects is None else list(map(np.asarray, model.roots(model.effects[0].estimate))))
        self.nodes = Nodes(np.zeros((finest.width, finest.groups)), cholesky(self._spread_of_prior()))
        self.ideal, self.rule = self.nodes, RULES[finest.width]
        self.refine()

    def _prepare(self, model: Linear) -> object:
        self.columns = grouped_columns(self.problem, self.rows)
        return self._prepare_groups(model, self.columns[-1])

    @abstractmethod
    def _prepare_groups(self, model: Linear, finest: GroupedColumns) -> object:
        """The rows, as `_integral` needs them."""

    @abstractmethod
    def _integral(self, model: Linear, params: np.ndarray, settings: Settings, guess: Array) -> tuple[Integral, float]:
        """One pass, by the parameters and any runs; and what another would gain. `guess` is for the effects."""

    @abstractmethod
    def _row_scores(self, model: Linear, params: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of each row's scores by the parameters and any runs; and by its predictor."""

    def lift(self) -> np.ndarray | None:
        """See `GroupEffects`."""
        return None

    def _first_runs(self) -> np.ndarray:
        return np.zeros(0)

    def _spread_of_prior(self) -> np.ndarray:
        return np.repeat(self.covariances[-1][..., None], self.columns[-1].groups, axis=-1)

    @on_host()
    def move_to(self, roots: list[np.ndarray], expected: Conditional | None = None) -> None:
        """`expected` says where the effects are likely to go."""
        self.roots, self.covariances = roots, [floored(root, self.unit) for root in roots]
        self.anchor: np.ndarray | None = None  # where the nodes were last free to move
        self.used_up: float | None = None  # see `_for_scale`
        if expected is not None:
            self.params, self.nuisance = np.split(expected.point, [self.size])
            self.ideal, self.guide = Nodes(expected.mean, cholesky(expected.covariance)), expected

    def refine(self) -> None:
        """Take more nodes from now on, if a profile around these covariances would need them.

        With fewer events than effects, a group's posterior is the prior cut off by a cliff. Once that falls between two
        nodes, the likelihood depends on the path by which they came there. One profile must keep to one rule.
        """
        finest = self.columns[-1]
        variance, noise = np.linalg.eigvalsh(self.covariances[-1])[-1], self.noise()[-1]
        widest = (variance + noise) * np.exp(_FAR_ERRORS * np.sqrt(2 / finest.groups)) - noise
        if self.few_events < finest.width and widest > _WIDEST * self.rule.count * self.unit**2:
            self.rule = FINE_RULES[finest.width]

    def noise(self) -> list[float]:
        """For each term, about the variance with which a group's own rows give its effect."""
        return [self.unit**2 * each.groups / max(self.problem.events, 1) for each in self.columns]

    def at(self, roots: list[np.ndarray], expected: Conditional) -> Self:
        """Another solver of the same rows, at these roots."""
        other = copy.copy(self)
        other.move_to(roots, expected)
        return other

    def nuisance_prior(self, covariances: list[np.ndarray]) -> np.ndarray:
        """The precision of the nuisance under these covariances."""
        pairs = zip(self.multiples[:-1], covariances, strict=False)
        blocks = [np.kron(np.diag(multiples), np.linalg.inv(covariance)) for multiples, covariance in pairs]
        return block_diag(np.zeros((self.runs, self.runs)), *blocks) if blocks else np.zeros((self.runs, self.runs))

    def solve(self, model: Model, penalty: float = 0.0, start: Array | None = None) -> Solution:
        """The steps stall where moving the nodes changes the value. Then it takes more, and last holds them still."""
        solution, fine = (
            self._solve(model, penalty, self.start if start is None else start),
            FINE_RULES[self.rule.width],
        )
        for is_held in (True,) if self.rule is fine else (False, True):
            if solution.status == Status.STALLED:
                self.rule, self.anchor, self.is_held = fine, None, is_held
                solution, self.is_held = self._solve(model, penalty, solution.params), False
        return solution

    @on_host()
    def _solve(self, model: Model, penalty: float, start: Array) -> Solution:
        self.tick()
        return solve(Integrated(model), self, penalty, start)

    @on_host()
    def path(self, model: Model, penalties: np.ndarray, start: Array | None = None) -> Solution:
        self.tick(len(penalties))
        return solve_path(Integrated(model), self, penalties, self.start if start is None else start)

    def optimum(self, model: Linear, solution: Solution, penalty: float) -> Optimum[Linear]:
        volume = self.volume(solution)
        optimum = super().optimum(model, solution, penalty)
        return optimum._replace(loglik=optimum.loglik - volume, penalized_loglik=optimum.penalized_loglik - volume)

    def log_marginal(self, solution: Solution) -> float:
        """Laplace's at the last solution, up to a constant.

        An AFT model's scale is not integrated out. Where it trades with a variance, that would favour a scale of 0.
        """
        log_determinant = solution.log_determinant
        if "log_scale" in self.layout.names:
            location = self.layout.params[self.layout.names[0]]
            log_determinant = np.linalg.slogdet(solution.penalized.hessian[location, location])[1]
        return -float(solution.penalized.value + log_determinant / 2) - self.volume(solution)

    def volume(self, solution: Solution) -> float:
        """What integrating the nuisance out takes from the log-likelihood at its best values."""
        if not len(self.nuisance) or self.expansion is None:
            return 0.0
        information = self.nuisance_prior(self.covariances) - self.expansion.total.hessian[self.size :, self.size :]
        pairs = zip(self.columns[:-1], self.covariances, strict=False)
        priors = sum(each.groups * np.linalg.slogdet(covariance)[1] for each, covariance in pairs)
        volume = float(np.linalg.slogdet(information)[1] + priors - self._log_volume_of_runs()) / 2
        return volume + (self.used_up * np.log(unit_of(self.model, solution.params)) if self.used_up else 0.0)

    def _log_volume_of_runs(self) -> float:
        """That of their information without random effects."""
        return 0.0

    def derivatives(self, model: Linear, params: np.ndarray) -> Derivatives:
        """At the best nuisance for these parameters."""
        size, prior = self.size, self.nuisance_prior(self.covariances)

        def at(nuisance: np.ndarray) -> tuple[float, Expansion, float]:
            expansion, unsettled = self._expand(model, np.r_[params, nuisance])
            away = nuisance - self.prior_mean
            value = float(expansion.total.value - away @ prior @ away / 2)
            return value if np.isfinite(expansion.total.hessian).all() else np.nan, expansion, unsettled

        nuisance = self.nuisance + self.follows @ (params - self.params)
        value, expansion, unsettled = at(nuisance)
        for _ in range(100):
            if not np.isfinite(value):
                break
            _, gradient, hessian = expansion.total
            if not len(nuisance):
                self.expansion = expansion
                return expansion.total
            slope = gradient[size:] - prior @ (nuisance - self.prior_mean)
            covariance = inverse(positive_definite(prior - hessian[size:, size:]))
            step = covariance @ slope
            gain = slope @ step / 2
            if gain + unsettled < _SETTLED:
                self.expansion, self.params, self.nuisance = expansion, params, nuisance + step
                self.follows = covariance @ hessian[size:, :size]
                profiled = Derivatives(
                    np.asarray(value + gain),
                    gradient[:size] + hessian[:size, size:] @ step,
                    hessian[:size, :size] + hessian[:size, size:] @ self.follows,
                )
                return self._for_scale(model, params, profiled, covariance)
            for share in min(1, 3 * self.unit / np.abs(step).max(initial=1e-300)) * 0.5 ** np.arange(20):
                trial = at(nuisance + share * step)
                if trial[0] > value - 0.01:  # moving the nodes changes the value a little
                    break
            nuisance, (value, expansion, unsettled) = nuisance + share * step, trial
        return Derivatives(np.asarray(np.nan), params, np.eye(size))

    def _for_scale(self, model: Linear, params: np.ndarray, found: Derivatives, covariance: np.ndarray) -> Derivatives:
        """Allow for the degrees of freedom that coarser effects of this covariance take from an AFT scale.

        They are the slope of Laplace's volume by the log scale. That makes the fit exact for normal errors.
        """
        unit = model.log_unit(params)
        if unit is None or self.guide is None:
            return found
        if self.used_up is None:
            slopes, held = [each[:, self.size :] for each in self.guide.slopes], np.linalg.inv(self.covariances[-1])
            pairs = zip(slopes, mixed(np.repeat(held[..., None], self.columns[-1].groups, -1), slopes), strict=True)
            priors = self.nuisance_prior(self.covariances) + dense(sum(one.T @ other for one, other in pairs))
            self.used_up = max(len(covariance) - float((covariance * priors).sum()), 0.0)
        return found.plus(self.used_up, unit)

    def _settings(self, point: np.ndarray, nodes: Nodes, moves: int) -> Settings:
        covariance = self.covariances[-1]
        prior = Prior(np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1] / 2, 2 * self.unit)
        shifts = None if self.coarse is None else self.coarse @ point[self.size + self.runs :]
        return Settings(self.rule, nodes, prior, moves, self.multiples[-1], shifts)

    def _expand(self, model: Linear, point: np.ndarray) -> tuple[Expansion, float]:
        nodes, expected, moves = self.nodes, self.ideal, MOST_MOVES
        if self.guide is not None:
            shift = self.guide.shift_to(point).clip(-2 * self.unit, 2 * self.unit)
            expected = expected._replace(centre=expected.centre + shift)
        if self._is_near_anchor(point):
            moves = 0
        else:
            nodes = nodes.moved(nodes.is_far_from(expected), expected)
        settings = self._settings(point, nodes, moves)
        (total, sites, by_shift), unsettled = self._integral(
            model, point[: self.size + self.runs], settings, expected.centre
        )
        cross: list[Matrix] = list(np.swapaxes(sites.cross, 1, 2))
        if by_shift is not None:
            total, cross = self._with_coarse(total, cross, by_shift)
        if np.isfinite(total.value) and np.isfinite(total.hessian).all() and np.isfinite(sites.information).all():
            precision = np.asarray(settings.prior.precision)
            covariance = np.asarray(covariance_of(sites.information + precision[..., None], precision))
            self.guide = Conditional(point, np.asarray(sites.mean), covariance, mixed(covariance, cross))
            self.nodes, self.ideal = sites.nodes, sites.ideal
            self.anchor = point if moves else self.anchor
        return Expansion(point, total, sites, cross), unsettled

    def _is_near_anchor(self, point: np.ndarray) -> bool:
        """Whether no posterior can have left its nodes. Those that have two modes would otherwise never settle."""
        if self.is_held:
            return self.anchor is not None
        if self.anchor is None or self.guide is None or np.abs(point - self.anchor).max(initial=0) > 0.03:
            return False
        shift = self.guide.shift_to(point) - self.guide.shift_to(self.anchor)
        return bool(np.abs(apply(invert(self.nodes.root)[0], shift)).max() < 0.1)

    def _with_coarse(
        self, total: Derivatives, cross: list[Matrix], by_shift: ByShift
    ) -> tuple[Derivatives, list[Matrix]]:
        """The same with the effects of the coarser terms as further parameters."""
        assert self.coarse is not None
        finest, design = self.columns[-1], self.coarse[by_shift.row]
        entries = len(by_shift.row)

        def by_group(values: Array) -> sparse.csr_array:
            """Each row of `values` times the coarse columns, summed within the finest groups, one below the other."""
            rows = finest.group[by_shift.row] + finest.groups * np.arange(len(values))[:, None]
            places = rows.ravel(), np.tile(np.arange(entries), len(values))
            return sparse.csr_array((np.ravel(values), places), (len(values) * finest.groups, entries)) @ design

        varied = by_group(by_shift.contrasts)
        corner = (design.T @ sparse.diags_array(by_shift.curvature) @ design + varied.T @ varied).toarray()
        side = design.T @ by_shift.cross.T
        hessian = np.block([[total.hessian, side.T], [side, corner]])
        cross = [
            sparse.hstack([sparse.csr_array(own), by_group(values[None])], format="csr")
            for own, values in zip(cross, by_shift.by_effect, strict=True)
        ]
        if finest.groups * len(hessian) < _DENSE:
            cross = [dense(matrix) for matrix in cross]
        return Derivatives(total.value, np.r_[total.gradient, design.T @ by_shift.slope], hessian), cross

    def scores(self, model: Linear, params: np.ndarray) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        """With the nuisance following the parameters. Those of a cluster add up to its own."""
        with on_host():
            self.derivatives(model, params)
            point, own = np.r_[params, self.nuisance], self.size + self.runs
            scores, slopes = self._row_scores(model, point[:own], self._settings(point, self.nodes, 0))
        scores = scores @ np.vstack([np.eye(self.size), self.follows[: self.runs]])
        if self.coarse is not None:
            follows, weights = self.follows[self.runs :], self.problem.sample.weights
            scores += slopes[:, None] * (self.coarse @ follows)
            pulls = (self.nuisance_prior(self.covariances) @ self.nuisance)[self.runs :, None] * follows
            ends = np.cumsum([each.size for each in self.columns[:-1]])
            for each, pull in zip(self.columns, np.split(pulls, ends[:-1]), strict=False):
                by_group = pull.reshape(each.groups, each.width, -1).sum(axis=1)
                scores -= (by_group / np.bincount(each.group, weights, each.groups)[:, None])[each.group]
        yield slice(None), scores

    def reweight(self, factors: np.ndarray, rng: np.random.Generator) -> None:
        """For a bootstrap, in which each row counts by its factor: that of its cluster, or else of its finest group.

        Drawing the finest groups does not show how the coarser ones might differ, so their priors are moved by chance.
        """
        is_clustered = self.problem.sample.clusters is not None
        for each, multiples in zip(self.columns, self.multiples, strict=True):
            if is_clustered or each is self.columns[-1]:
                multiples[each.group] = np.maximum(factors, 1e-9)
        if not is_clustered:
            pairs = zip(self.columns[:-1], self.roots, strict=False)
            moves = [(rng.standard_normal((each.groups, each.width)) @ root).ravel() for each, root in pairs]
            self.prior_mean = np.concatenate([np.zeros(self.runs), *moves])
        self.anchor = None
