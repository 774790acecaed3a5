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

from jaxsurv.bayes.competing import specify_causes
from jaxsurv.bayes.density import Specification
from jaxsurv.bayes.priors import pack_normals, unpack_normals
from jaxsurv.bayes.specification import specify
from jaxsurv.errors import ConvergenceError
from jaxsurv.parts import Parts
from jaxsurv.runtime.batches import THREADS, on_terminal
from jaxsurv.runtime.compiling import jit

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
    spec, penalty, unit = (specify_causes if parts.sampling.causes else _specify)(parts, priors, log_penalty)
    with jax.enable_x64(True):
        spec = jax.device_put(pack_normals(spec))
        states = [_start(spec, penalty, warmup, target_accept, rng) for _ in range(chains)]
    stretches: list[list[Any]] = [[] for _ in range(chains)]
    stop = threading.Event()

    def run(chain: int, length: int, progress: tqdm) -> Any:
        with jax.enable_x64(True):
            while len(stretches[chain]) * _STRETCH < length and not stop.is_set():
                states[chain], found = _advance(states[chain], spec, target_accept, warmup)
                stretches[chain].append(jax.device_get(found))
                progress.update(min(_STRETCH, progress.total - progress.n))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[warmup:length], *stretches[chain])

    for length in itertools.count(warmup + draws, draws):
        bar = {"total": chains * length, "initial": _STRETCH * sum(map(len, stretches)), "leave": False}
        with (
            tqdm(desc="NUTS", unit="draw", disable=not on_terminal(), **bar) as progress,
            ThreadPoolExecutor(min(chains, THREADS)) as threads,
        ):
            try:
                found = list(threads.map(partial(run, length=length, progress=progress), range(chains)))
            except BaseException:
                stop.set()  # so that an interrupt does not wait for the chains to end
                raise
        joined = jax.tree.map(lambda *pieces: np.concatenate(pieces), *found)
        params, log_lambda = joined.pop("params"), joined.pop("log_lambda")
        yield params, None if penalty is None else log_lambda - np.log(unit), joined


def _specify(parts: Parts, priors: Any, log_penalty: float | None) -> tuple[Any, Any, Any]:
    """The density; then the fit's penalty, if that is sampled, and its unit."""
    spec = specify(parts, priors, log_penalty)
    penalty = parts.likelihood.optimum.penalty if parts.likelihood and spec.samples_penalty else None
    return spec, penalty, parts.sampling.penalty_unit


def _start(
    spec: Specification, penalty: float | None, warmup: int, target_accept: float, rng: np.random.Generator
) -> Any:
    """A chain's first state, scattered a little around the fit."""
    for scatter in (0.5, 0.1, 0.0):
        point = {"z": scatter * rng.standard_normal(spec.size)}
        if penalty is not None:
            point["log_lambda"] = np.asarray(
                np.clip(np.log(penalty), -6, 10) + scatter * rng.standard_normal(np.shape(penalty))
            )
        state = _initialize(point, jax.random.key(rng.integers(2**31)), spec, target_accept, warmup)
        if np.isfinite(state.potential_energy) and np.isfinite(state.z_grad["z"]).all():
            return state
    raise ConvergenceError(
        "The posterior density is 0 near the fit. The likely cause is a prior or log_penalty far from it."
    )


def _kernels(point: Any, key: Any, spec: Specification, target_accept: Any, warmup: int) -> tuple[Any, Any]:
    begin, step = hmc(potential_fn_gen=lambda given: given.potential, algo="NUTS")
    return begin(point, warmup, step_size=0.2, target_accept_prob=target_accept, model_args=(spec,), rng_key=key), step


@partial(jit, static_argnames="warmup", may_draft=True)
def _initialize(point: Any, key: Any, spec: Specification, target_accept: Any, warmup: int) -> Any:
    state = _kernels(point, key, unpack_normals(spec), target_accept, warmup)[0]
    return jax.tree.map(
        lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf,
        jax.tree.map(jax.numpy.asarray, state),
    )


@partial(jit, static_argnames="warmup")
def _advance(state: Any, spec: Specification, target_accept: Any, warmup: int) -> tuple[Any, dict[str, jax.Array]]:
    spec = unpack_normals(spec)
    step = _kernels(state.z, state.rng_key, spec, target_accept, warmup)[1]

    def draw(current: Any, _: None) -> tuple[Any, dict[str, jax.Array]]:
        current = step(current, model_args=(spec,))
        log_lambda = current.z.get("log_lambda", spec.log_lambda)
        return current, {
            "params": spec.params(current.z["z"], log_lambda),
            "log_lambda": log_lambda,
            "diverging": current.diverging,
            "energy": current.energy,
            "lp": -current.potential_energy,
            "n_steps": current.num_steps,
            "acceptance_rate": current.accept_prob,
            "step_size": current.adapt_state.step_size,
        }

    return jax.lax.scan(draw, state, length=_STRETCH)
