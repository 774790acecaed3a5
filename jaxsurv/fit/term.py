"""The one kind of penalized term: some directions among the parameters, with a normal prior."""

from typing import NamedTuple

import numpy as np

SHRINK, WEAK = "shrink", "weak prior"

# The shape and the rate of the gamma prior on a standard deviation.
MAY_VANISH, NEVER_ZERO = (1.0, 0.5), (2.0, 2.0)


class Term(NamedTuple):
    """The prior that the entries of `root @ params` are independent and normal around 0.

    The precisions of all terms add up, so several may hold the same parameters, as those of a tensor product do.

    Attributes:
        name: The term as written, `SHRINK` or `WEAK`. A smooth has one for each of its curves and penalties.
        root: It has independent rows.
        sd: Their standard deviation: in log hazard, or in an AFT model's scales.
        prior_shape: The gamma prior on that.
        shares: Terms with the same label here have one standard deviation. Without a label, a term has its own.
    """

    name: str
    root: np.ndarray
    sd: float = 0.1
    prior_shape: tuple[float, float] = MAY_VANISH
    shares: str = ""

    @property
    def is_chosen(self) -> bool:
        """Whether the data choose the standard deviation."""
        return self.name != WEAK

    @property
    def is_smooth(self) -> bool:
        return self.name.startswith("s(")
