"""The identifiers of a register's units, and the unit that each row of a log belongs to."""

import numpy as np
import pandas as pd

from jaxsurv.data.categories import identifier_keys, listed, sole_positions
from jaxsurv.errors import name_rows
from jaxsurv.files.findings import IN_LOG, Findings


def check_identifiers(ids: pd.Series, has_log: bool, findings: Findings) -> None:
    """Report identifiers that repeat or are empty. Beside a log, a repeat is a fault: it hides whose an event is."""
    keys = identifier_keys(ids)
    is_same = ids.astype(object).duplicated(keep=False).to_numpy() & (keys != "")
    is_alike = pd.Series(keys).duplicated(keep=False).to_numpy() & (keys != "") & ~is_same
    if is_same.any():
        problem = f"{ids.name} has {_cells(ids[is_same])} more than once ({name_rows(ids.index[is_same])})."
        if has_log:
            findings.faults.append(f"{problem} To match the log, give each unit one row and its own identifier.")
        else:
            findings.doubts.append(f"{problem} Each row counts as a unit, so remove any that is a duplicate.")
    if is_alike.any():
        findings.doubts.append(
            f"{ids.name} has {_cells(ids[is_alike])} ({name_rows(ids.index[is_alike])}), which may be repeats in "
            "another spelling. Each row counts as a unit."
        )
    if (is_empty := keys == "").any():
        outcome = ", so no event of the log can be theirs" * has_log
        findings.doubts.append(f"{ids.name} is empty in {name_rows(ids.index[is_empty])}{outcome}.")


def find_units(ids: pd.Series, logged: pd.Series, findings: Findings) -> np.ndarray:
    """The position in the register of each logged identifier, or -1. Another spelling counts if only one unit fits."""
    keys, logged_keys = identifier_keys(ids), identifier_keys(logged)
    exact = sole_positions(ids.astype(object), logged.astype(object))
    units = np.where(logged_keys == "", -1, np.where(exact >= 0, exact, sole_positions(keys, logged_keys)))
    if len(rows := np.flatnonzero((units >= 0) & (exact < 0))):
        findings.doubts.append(
            f"{ids.name} differs from the register's by type, case, spaces or leading zeros in "
            f"{name_rows(logged.index[rows])}{IN_LOG}. Those events count: {_cells(logged.iloc[rows[:1]])} was taken "
            f"for {_cells(ids.iloc[units[rows[:1]]])}."
        )
    if len(logged) and not np.isin(logged_keys, keys[keys != ""]).any():
        findings.faults.append(
            f"No {ids.name} of the log is in the register. The log has {_cells(logged)}, and the register "
            f"{_cells(ids)}. Write them alike."
        )
    elif (lost := units < 0).any():
        findings.doubts.append(
            f"Left out {lost.sum():,} of the {len(logged):,} events, whose {ids.name} names no one unit of the "
            f"register: {_cells(logged[lost])} ({name_rows(logged.index[lost])}{IN_LOG}). If those units were "
            "removed, add them to the register, or it will flatter the fleet."
        )
    return units


def _cells(ids: pd.Series) -> str:
    return listed("" if pd.isna(value) else value for value in ids.astype(object).unique())
