"""Times that are heaped on a few values, as rounding leaves them."""

import ast
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxsurv.data import expressions
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError

_HEAP_UNITS, _HEAP_SHARE = 4, 0.01  # the least failures at one time that make a heap
_COARSE = 0.25  # the width of a heap's cell in log time, in standard deviations, at which a smooth model can see it
_TOO_MANY = 0.15  # the share of the failures in such heaps from which it grows a spike at each


def spread_heaps(sample: Sample) -> tuple[Sample, list[str]]:
    """The sample with each heaped failure anywhere up to half-way to the next heap, and a note if there is one."""
    exact = np.flatnonzero(sample.exact)
    times, position = np.unique(sample.lower[exact], return_inverse=True)
    counts, failures = np.bincount(position, sample.counts[exact]), sample.counts @ sample.failed
    is_heap = counts >= max(_HEAP_UNITS, _HEAP_SHARE * failures)
    if len(times) < 2 or counts[is_heap].sum() < _TOO_MANY * failures:
        return sample, []
    # Where nearly all times are heaps, the rare ones lie on the same grid.
    is_heap |= (
        counts[is_heap].sum() > 0.9 * counts.sum()
        and np.diff(times).min() > 0.8 * np.diff(times[is_heap], prepend=0).min()
    )
    heaps, gaps = times[is_heap], np.diff(times[is_heap], prepend=0)
    halves = np.minimum(gaps, np.r_[gaps[1:], np.inf]) / 2
    seen = np.log(sample.last)
    spread = np.sqrt(np.cov(seen[sample.failed], aweights=sample.counts[sample.failed], ddof=0))
    is_coarse = np.log((heaps + halves) / (heaps - halves)) > _COARSE * spread
    if counts[is_heap][is_coarse].sum() < _TOO_MANY * failures:
        return sample, []
    rounding, widths = np.zeros(len(sample.lower)), np.zeros(len(times))
    widths[is_heap] = halves
    rounding[exact] = widths[position]
    step = float(np.quantile(2 * halves, 0.5, weights=counts[is_heap], method="inverted_cdf"))
    up, down = _intervals(sample.formula, f"{step:.4g}", times[0] < step * 0.999)
    where = f"only {len(heaps)} distinct times" if len(heaps) > 1 else f"the time {heaps[0]:.6g}"
    return replace(sample, rounding=rounding), [
        f"{counts[is_heap].sum() / failures:.0%} of the failures fall on {where}, so these "
        f"look rounded. Each was taken to lie within about {step / 2:.4g} either side of its time. If they were "
        f"rounded up, the limits may miss: write {up}. If they were rounded down, write {down}."
    ]


def _intervals(formula: str, step: str, is_floored: bool) -> tuple[str, str]:
    """The responses for times that were rounded up, and down."""
    time, event, rest = "time", "event", []
    with suppress(DataError):
        call = expressions.parse(expressions.hide_backticks(formula.partition("~")[0]))
        if isinstance(call, ast.Call) and ast.unparse(call.func).endswith("Surv"):
            named = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
            words = [
                *map(ast.unparse, call.args),
                *(named.pop(key) for key in ("time", "time2", "event") if key in named),
            ]
            rest = [*(f"entry={start}" for start in words[:-2]), *(f"{key}={value}" for key, value in named.items())]
            time, event = words[-2:] if len(words) > 1 else (words[0], "")

    def if_failed(age: str, otherwise: str) -> str:
        return f"np.where({event}, {age}, {otherwise})" if event else age

    earlier = f"np.maximum({time} - {step}, 0)" if is_floored else f"{time} - {step}"
    ends = (if_failed(earlier, time), if_failed(time, "np.inf")), (time, if_failed(f"{time} + {step}", "np.inf"))
    up, down = (expressions.restore_backticks(f"Interval({', '.join([*pair, *rest])})") for pair in ends)
    return up, down
