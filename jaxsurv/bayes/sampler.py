"""NUTS in stretches of a fixed length, so that one compilation serves all chains, sizes and like data sets."""

import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from tqdm import tqdm

from jaxsurv import sizes
from jaxsurv.bayes.density import Point, Specification
from jaxsurv.bayes.priors import GivenPriors
from jaxsurv.bayes.specification import CausesSpecification, specify, specify_causes
from jaxsurv.errors import ConvergenceError
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import jit
from jaxsurv.runtime.devices import accelerator, cpu
from jaxsurv.runtime.process import on_terminal, our_settings, require_jax_threads
from jaxsurv.runtime.tasks import THREADS

_STRETCH = 25

_Density = Specification | CausesSpecification
_Place = Point | list[Point]  # the latter has a point for each cause


def run_nuts(
    parts: Parts,
    priors: GivenPriors,
    log_penalty: float | None,
    draws: int,
    warmup: int,
    chains: int,
    rng: np.random.Generator,
    target_accept: float,
) -> Iterator[tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray]]]:
    """Yield all draws so far, chain after chain, and go on for `draws` more each time that it is asked.

    They come as the parameters, the log penalties if those were sampled, and the sampler's statistics.
    """
    require_jax_threads()
    is_large = len(parts.sample.weights) > sizes.for_host().cpu_sampler_rows
    device = (accelerator() if is_large else None) or cpu()
    with our_settings(), jax.default_device(device):
        spec: _Density
        if parts.sampling.causes:
            spec = specify_causes(parts, priors, log_penalty)
            each = zip(parts.sampling.causes, spec.first, strict=True)
            units = [cause.sampling.penalty_unit for cause, point in each if "log_lambda" in point]
        else:
            spec = specify(parts, priors, log_penalty)
            units = [parts.sampling.penalty_unit] if "log_lambda" in spec.first else []
        first = spec.first
        spec = jax.device_put(spec, device)
        states = [_start(spec, first, warmup, target_accept, rng) for _ in range(chains)]
    stretches: list[list[dict[str, np.ndarray]]] = [[] for _ in range(chains)]
    stop = threading.Event()

    def run(chain: int, length: int, progress: tqdm) -> dict[str, np.ndarray]:
        with our_settings(), jax.default_device(device):  # each thread has settings of its own
            while len(stretches[chain]) * _STRETCH < length and not stop.is_set():
                states[chain], kept = _advance(states[chain], spec, target_accept, warmup)
                stretches[chain].append(jax.device_get(kept))
                progress.update(min(_STRETCH, progress.total - progress.n))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[warmup:length], *stretches[chain])

    for length in itertools.count(warmup + draws, draws):
        bar = {"total": chains * length, "initial": _STRETCH * sum(map(len, stretches)), "leave": False}
        with (
            tqdm(desc="NUTS", unit="draw", disable=not on_terminal(), **bar) as progress,
            ThreadPoolExecutor(min(chains, THREADS)) as threads,
        ):
            try:
                kept = list(threads.map(partial(run, length=length, progress=progress), range(chains)))
            except BaseException:
                stop.set()  # so that an interrupt does not wait for the chains to end
                raise
        joined = jax.tree.map(lambda *pieces: np.concatenate(pieces), *kept)
        params = joined.pop("params")
        log_penalties = joined.pop("log_lambda") - np.log(units)
        if units and not parts.sampling.causes:
            log_penalties = log_penalties[:, 0]
        yield params, log_penalties if units else None, {name: v for name, v in joined.items() if v.size}


def _start(spec: _Density, first: _Place, warmup: int, target_accept: float, rng: np.random.Generator) -> HMCState:
    """A chain's first state, scattered a little around the fit."""
    for scatter in (0.5, 0.1, 0.0):
        point = jax.tree.map(lambda at, by=scatter: np.asarray(at + by * rng.standard_normal(np.shape(at))), first)
        state = _initialize(point, jax.random.key(rng.integers(2**31)), spec, target_accept, warmup)
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state.potential_energy, state.z_grad))):
            return state
    raise ConvergenceError(
        "The posterior density is 0 near the fit. The likely cause is a prior or log_penalty far from it."
    )


def _kernels(
    point: _Place, key: jax.Array, spec: _Density, target_accept: float, warmup: int
) -> tuple[HMCState, Callable[..., HMCState]]:
    begin, step = hmc(potential_fn_gen=lambda given: given.potential, algo="NUTS")
    return begin(point, warmup, step_size=0.2, target_accept_prob=target_accept, model_args=(spec,), rng_key=key), step


@partial(jit, static_argnames="warmup")
def _initialize(point: _Place, key: jax.Array, spec: _Density, target_accept: float, warmup: int) -> HMCState:
    state = _kernels(point, key, spec, target_accept, warmup)[0]
    return jax.tree.map(
        lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf,
        jax.tree.map(jax.numpy.asarray, state),
    )


@partial(jit, static_argnames="warmup")
def _advance(
    state: HMCState, spec: _Density, target_accept: float, warmup: int
) -> tuple[HMCState, dict[str, jax.Array]]:
    step = _kernels(state.z, state.rng_key, spec, target_accept, warmup)[1]

    def draw(current: HMCState, _: None) -> tuple[HMCState, dict[str, jax.Array]]:
        current = step(current, model_args=(spec,))
        return current, {
            **spec.record(current.z),
            "diverging": current.diverging,
            "energy": current.energy,
            "lp": -current.potential_energy,
            "n_steps": current.num_steps,
            "acceptance_rate": current.accept_prob,
            "step_size": current.adapt_state.step_size,
        }

    return jax.lax.scan(draw, state, length=_STRETCH)
