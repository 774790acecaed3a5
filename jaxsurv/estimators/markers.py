"""A few numbers for each unit's marker path, to use as covariates."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core import path_coefficients
from jaxsurv.errors import DataError, first_few, name_rows, warn
from jaxsurv.formula.design import Design
from jaxsurv.formula.syntax import respell, split_formula
from jaxsurv.formula.terms import require_no_arithmetic, split_specials
from jaxsurv.runtime.compiling import bucket, compiled, pad
from jaxsurv.tables.columns import composed, is_text, read_columns
from jaxsurv.tables.frames import as_frame, find_column


def path_features(formula: str, visits: Any, *, unit: str) -> pd.DataFrame:
    """Fit each unit's own path by least squares, and return the coefficients.

    Args:
        formula: The marker and any basis in time, such as `"np.log(bilirubin) ~ years"`,
            `"marker ~ 0 + years"` or `"marker ~ bs(years, df=3)"`.
        visits: A table with one row for each visit. The visits may be irregular.
        unit: The column that says whose visit it is.

    Returns:
        A frame indexed by unit, with one column for each term. Units with too few visits are named in a
        warning, and hold NaN.
    """
    frame = as_frame(visits)
    left, right = split_formula(formula, "marker ~ years")
    left, right = respell(f"0 + I({left})", frame.columns), respell(right, frame.columns)
    require_no_arithmetic(right)
    sides = [Design.of(split_specials(side, ()).text, frame.columns) for side in (left, right)]
    columns = [name for side in sides for name in side.columns]
    owners = frame[find_column(frame, unit)]
    position, units = pd.factorize(owners.map(composed) if is_text(owners) else owners, sort=True)
    table = read_columns(frame, columns)
    complete = ~sides[0].missing(table) & ~sides[1].missing(table) & (position >= 0)
    if not complete.any():
        raise DataError("No visit is complete, so there is no path to fit.")
    if not complete.all():
        warn(
            f"Left out {(~complete).sum():,} of the visits with a missing value ({name_rows(frame.index[~complete])})."
        )
        table = read_columns(frame[complete], columns)
    (measured, marker), (design, basis) = (side.learn(table) for side in sides)
    if measured.levels or marker.shape[1] != 1 or not design.names:
        raise DataError(f"{formula!r} needs one numeric marker on the left and at least one term on the right.")

    size, slots = bucket(len(basis)), bucket(len(units) + 1)
    padded = pad(basis, size), pad(marker[:, 0], size), pad(position[complete], size, len(units))
    coef = compiled(path_coefficients, "units")(*padded, units=slots)[: len(units)]
    short = np.isnan(coef).any(axis=1)
    if short.any():
        warn(
            f"{short.sum():,} of {len(units):,} units have too few distinct visits for {len(design.names)} "
            f"coefficients, and hold NaN: {unit} {first_few(units[short], 30)}."
        )
    return pd.DataFrame(coef, pd.Index(units, name=unit), design.names, copy=True)
