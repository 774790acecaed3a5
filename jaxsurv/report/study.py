"""The units that a report is about, in one form whether they came as dates, as a chart or with a formula."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from jaxsurv.report.rate_terms import Covariates


@dataclass(frozen=True)
class Study:
    """What was read.

    Attributes:
        rows: For each row `lower`, `upper`, `entry`, `weight`, `in_service` and `id`; and, where they are known,
            `subject`, `truncated_at`, `cause` and `age_at_end`. A subject's spells are in their order.
        planned: The `age`, `weight` and `id` of the units that have yet to start. Their ages are negative, or 0.
        covariates: What the failure rate may depend on, for the labels of both.
        is_repaired: Whether a unit goes on after a failure.
        id_name: What the identifiers are.
        account: What became of each row.
        notes: What was left out or doubtful.
        cautions: The warnings among those.
        alarms: What the reader must see before any number.
    """

    rows: pd.DataFrame
    planned: pd.DataFrame
    covariates: Covariates
    is_repaired: bool
    id_name: str
    account: pd.DataFrame
    notes: list[str]
    cautions: list[str]
    alarms: list[str]

    @property
    def failed(self) -> pd.Series:
        return np.isfinite(self.rows["upper"])

    @property
    def failures(self) -> float:
        return float(self.rows["weight"] @ self.failed)

    @property
    def exits(self) -> pd.Series:
        """The last age of each row."""
        return self.rows["upper"].where(self.failed, self.rows["lower"])

    @property
    def last_age(self) -> float:
        return float(self.exits.max())

    @property
    def is_whole(self) -> bool:
        """Whether all ages are whole numbers."""
        return not (self.exits % 1).any()

    @property
    def subjects(self) -> pd.Series:
        return self.rows.get("subject", self.rows.index.to_series())

    @cached_property
    def units(self) -> pd.DataFrame:
        """Each unit's last row, with its first `entry`, its last `age` and all its `failures`."""
        rows = self.rows.assign(age=self.exits, failures=self.failed)
        if "subject" not in rows:
            return rows
        own = rows.groupby("subject")
        rows = rows.assign(entry=own["entry"].transform("min"), failures=own["failures"].transform("sum"))
        return rows.drop_duplicates("subject", keep="last")

    @cached_property
    def serving(self) -> pd.DataFrame:
        """The units to forecast for: those in service, and those that are planned."""
        serving = self.units[self.units["in_service"]]
        return pd.concat([serving, self.planned]) if len(self.planned) else serving

    @property
    def has_repeats(self) -> bool:
        return bool(self.units["failures"].max() > 1)

    @property
    def in_service(self) -> float:
        return float(self.rows["weight"] @ self.rows["in_service"])

    def earlier(self, lag: float) -> Self:
        """The records as they stood `lag` before their end."""
        rows = self.rows[self.rows["age_at_end"] - lag > self.rows["entry"]]
        age = rows["age_at_end"] - lag
        working = (rows["lower"] >= age) & (rows["upper"] > age)
        then = {"lower": rows["lower"].clip(upper=age), "upper": rows["upper"].mask(working, np.inf)}
        return replace(self, rows=rows.assign(**then, in_service=working), planned=self.planned[:0])
