"""Ticks that numbers can be printed under. This module loads Matplotlib, so it is imported only when it is used."""

import numpy as np
from matplotlib.ticker import Locator

_MOST = 12


class SteadyLocator(Locator):
    """The multiples of a step that are in view; on a much longer axis, every second or third of them and so on."""

    def __init__(self, step: float) -> None:
        self.step = step

    def __call__(self) -> list[float]:
        assert self.axis
        return self.tick_values(*sorted(self.axis.get_view_interval()))

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        step = self.step * max(np.ceil((vmax - vmin) / self.step / _MOST), 1)
        return list(step * np.arange(np.ceil(vmin / step - 1e-9), np.floor(vmax / step + 1e-9) + 1))
