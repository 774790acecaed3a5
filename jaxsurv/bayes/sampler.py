"""NUTS in stretches of a fixed length, so that one compilation serves all chains, sizes and like data sets."""

import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc
from tqdm import tqdm

from jaxsurv import sizes
from jaxsurv.bayes.specification import specify, specify_causes
from jaxsurv.errors import ConvergenceError
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import jit
from jaxsurv.runtime.process import on_terminal, our_settings, require_jax_threads
from jaxsurv.runtime.tasks import THREADS

_STRETCH = 25


def run_nuts(
    parts: Parts,
    priors: Any,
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
    with our_settings():
        spec: Any = (specify_causes if parts.sampling.causes else specify)(parts, priors, log_penalty)
        first, spec, device = spec.first, jax.device_put(spec), sizes.default_device()
        states = [_start(spec, first, warmup, target_accept, rng) for _ in range(chains)]
    units = [own.sampling.penalty_unit for own in parts.sampling.causes or [parts]]
    units = [
        unit
        for unit, point in zip(units, first if parts.sampling.causes else [first], strict=True)
        if "log_lambda" in point
    ]
    stretches: list[list[Any]] = [[] for _ in range(chains)]
    stop = threading.Event()

    def run(chain: int, length: int, progress: tqdm) -> Any:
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
        params, log_penalties = joined.pop("params"), joined.pop("log_lambda") - np.log(units)
        log_penalties = log_penalties if parts.sampling.causes or not units else log_penalties[:, 0]
        yield params, log_penalties if units else None, {name: v for name, v in joined.items() if v.size}


def _start(spec: Any, first: Any, warmup: int, target_accept: float, rng: np.random.Generator) -> Any:
    """A chain's first state, scattered a little around the fit."""
    for scatter in (0.5, 0.1, 0.0):
        point = jax.tree.map(lambda at, by=scatter: np.asarray(at + by * rng.standard_normal(np.shape(at))), first)
        state = _initialize(point, jax.random.key(rng.integers(2**31)), spec, target_accept, warmup)
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state.potential_energy, state.z_grad))):
            return state
    raise ConvergenceError(
        "The posterior density is 0 near the fit. The likely cause is a prior or log_penalty far from it."
    )


def _kernels(point: Any, key: Any, spec: Any, target_accept: Any, warmup: int) -> tuple[Any, Any]:
    begin, step = hmc(potential_fn_gen=lambda given: given.potential, algo="NUTS")
    return begin(point, warmup, step_size=0.2, target_accept_prob=target_accept, model_args=(spec,), rng_key=key), step


@partial(jit, static_argnames="warmup")
def _initialize(point: Any, key: Any, spec: Any, target_accept: Any, warmup: int) -> Any:
    state = _kernels(point, key, spec, target_accept, warmup)[0]
    return jax.tree.map(
        lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf,
        jax.tree.map(jax.numpy.asarray, state),
    )


@partial(jit, static_argnames="warmup")
def _advance(state: Any, spec: Any, target_accept: Any, warmup: int) -> tuple[Any, dict[str, jax.Array]]:
    step = _kernels(state.z, state.rng_key, spec, target_accept, warmup)[1]

    def draw(current: Any, _: None) -> tuple[Any, dict[str, jax.Array]]:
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
