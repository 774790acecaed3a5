"""The subcommands for fleets: `ages`, `forecast`, `report` and `demonstration`."""

import re
import textwrap
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.cli.files import (
    DATES,
    Input,
    beside,
    new_rows,
    print_account,
    read_ages,
    read_chart,
    refuse_flags,
    with_codes_spelt,
    write,
)
from jaxsurv.cli.steps import check_outputs, column_or_number, fit_model, has_causes, write_figure
from jaxsurv.errors import DataError, heard, require_choice, warn
from jaxsurv.files.findings import without_columns
from jaxsurv.files.reading import FileTable
from jaxsurv.files.writing import passed_through, require_writable
from jaxsurv.parts import parts_of
from jaxsurv.plotting.style import Axes
from jaxsurv.results.competing import CompetingFit
from jaxsurv.results.forecast import Forecast
from jaxsurv.results.summary import Summary
from jaxsurv.tables.frames import find_column, matching_columns

_MOST_AT_RISK = 5


def forecast(options: Namespace, files: Input) -> None:
    check_outputs(options, options.plot, options.output, options.periods)
    require_writable(options.periods or "")
    if bool(options.units) != bool(options.given) or (options.counts and not options.units):
        raise DataError("--units and --given go together: the file of the units in service, and their ages.")
    units: dict[str, Any] = {}
    if options.returns:
        source = read_chart(options, files)
        options.formula = options.formula or "Interval(lower, upper) ~ 1"
        options.weights = "count"
        model = fit_model(options, source.frame[source.frame["count"] > 0])
        lots = source.frame[source.frame["at_risk"] > 0]
        source = replace(source, frame=lots, written=lots)
        units = {"newdata": lots, "given": "age", "weights": "at_risk"}
        options.id = None if options.units else "lot"
    elif options.formula is None:
        raise DataError("A forecast needs a formula, such as 'Surv(time, event) ~ 1', or --returns for a chart.")
    else:
        refuse_flags(options, ["shipped", "warranty", "period", "end"], "needs --returns")
        source = files.read(options.file, options)
        model = fit_model(options, source.frame)
    if options.units:
        source = files.read(options.units, options)
        table = new_rows(source, model)
        units = {"newdata": table, "given": column_or_number(options.given, table), "weights": options.counts}
    written = source.written
    ids, by = (written[find_column(written, name)] if name else None for name in (options.id, options.by))
    chosen = {"by": by, "replace": options.replace, "level": options.level, "seed": options.seed}
    chosen |= {"repair": options.repair, "until": options.warranty if options.until is None else options.until}
    result = model.forecast(options.horizons, **units, **chosen)
    causes = {}
    if isinstance(model, CompetingFit):
        causes = {str(name): model.cause(name).forecast(options.horizons, **units, **chosen) for name in model.causes}
    rows = result.ranking.index
    sample = None if units else parts_of(model).sample
    if sample and sample.subjects is not None and sample.subject_labels is not None:
        # the ranking names subjects, and each stands for its last row
        order = np.argsort(sample.last[sample.positions], kind="stable")
        last = pd.Series(sample.labels[order], sample.subject_labels[sample.subjects[sample.positions][order]])
        rows = pd.Index(last[~last.index.duplicated(keep="last")].loc[rows])
    ids = None if ids is None else ids.loc[rows]
    hints = [] if has_causes(model) else _hint_at_causes(source.frame)
    try:
        print(*_describe(result, causes, ids), *hints, sep="\n\n")
    finally:
        if options.output:
            ranked = passed_through(source, options.output).loc[rows]
            write(beside(ranked, result.ranking.set_axis(rows)), options.output)
        if options.periods:
            write(_counts(result, causes), options.periods)
        if options.plot:
            write_figure(lambda: _draw(result), options.plot)


def _describe(whole: Forecast, causes: dict[str, Forecast], ids: pd.Series | None) -> list[Summary]:
    """The forecast, its groups and failure modes if it has any, and the units most at risk."""
    parts = [whole.summary()]
    if whole.groups is not None:
        parts.append(Summary(f"By {whole.groups.index.names[0]}", {}, whole.groups, []))
    if causes:
        by_cause = pd.concat({name: _as_table(forecast) for name, forecast in causes.items()}, names=["cause"])
        parts.append(Summary("By cause", {}, by_cause.drop(columns="units"), []))
    top = whole.ranking.head(_MOST_AT_RISK)
    top = top if ids is None else top.set_axis(pd.Index(ids.head(_MOST_AT_RISK)))
    return [*parts, Summary(f"Most at risk, by {top.index.name or 'row'}", {}, top, [])]


def _counts(whole: Forecast, causes: dict[str, Forecast]) -> pd.DataFrame:
    """The failures by horizon and by period, as one table with a column for any groups and one for any causes."""

    def with_groups(forecast: Forecast) -> pd.DataFrame:
        if forecast.groups is None:
            return _as_table(forecast)
        return pd.concat([pd.concat({"(all)": _as_table(forecast)}), forecast.groups]).rename_axis(["group", "horizon"])

    tables = {name: with_groups(forecast) for name, forecast in ({"(all)": whole} | causes).items()}
    return (pd.concat(tables, names=["cause"]) if causes else tables["(all)"]).reset_index()


def _draw(result: Forecast) -> Axes:
    """The running total, and beside it the failures in each period if there are several."""
    if len(result.table) == 1:
        return result.plot()
    import matplotlib.pyplot as plt

    total, periods = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")[1]
    result.plot(periods, periods=True)
    return result.plot(total)


def _hint_at_causes(table: pd.DataFrame) -> list[str]:
    """Say how to forecast by cause, if the table came from `ages` and has several reasons for failure."""
    if not all(matching_columns(table.columns, name) == [name] for name in ("entry", "exit", "cause")):
        return []
    hint = "For each cause's failures, write Surv(exit, cause, entry=entry) in the formula and add --censored none."
    return [hint] if len(set(table["cause"].dropna()) - {"none"}) > 1 else []


def _as_table(forecast: Forecast) -> pd.DataFrame:
    table = forecast.table.join(forecast.periods.add_prefix("period_"))
    table.insert(0, "units", forecast.ranking["units"].sum())
    return table


def ages(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output)
    write(read_ages(options, files).written, options.output)


def report(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output, options.workbook)
    require_choice("The ending of --output", Path(options.output).suffix.lower(), (".html", ".htm"))
    require_choice("The ending of --workbook", Path(options.workbook or "a.xlsx").suffix.lower(), (".xlsx",))
    passed = "by id weights length length_unit horizons until planned_cost failure_cost level seed"
    chosen = {name: getattr(options, name) for name in passed.split()}
    if options.returns:
        table = read_chart(options, files)
    else:
        refuse_flags(options, ["shipped", "warranty", "period"], "needs --returns")
        names = [options.id, options.weights, options.length, *(options.by or [])]
        names += [getattr(options, name) for name in ("installed", "failed", "removed", "reason", "start", "end")]
        table = _read_used(lambda: files.read(options.file, options), names, options.formula)
        chosen |= {name: getattr(options, name) for name in (*DATES, "event_date", "event_id")}
        if options.events:
            names = [options.event_id or options.id, options.event_date]
            chosen["events"] = _read_used(lambda: files.read_log(options), names)
    title = options.title or f"Reliability of {Path(options.file).stem.replace('_', ' ')}"
    page = js.report(table, options.formula, **chosen, title=title, progress=not options.quiet)
    paths = list(filter(None, (options.output, options.workbook)))
    for path in paths:
        page.save(path)
    if options.reason and "Reason" in page.tables["Read"]:
        print_account(page.tables["Read"])
    print(*(textwrap.fill(text, 100) for text in page.findings), f"Wrote {' and '.join(paths)}.", sep="\n\n")


def _read_used(read: Callable[[], FileTable], names: list[str | None], formula: str | None = None) -> FileTable:
    """Read a table, with no word of the columns that neither `names` nor the formula use. The id is named first."""
    with heard() as doubts:
        table = read()
    columns = table.frame.columns
    used = {str(label) for name in filter(None, [*names, "in_service"]) for label in matching_columns(columns, name)}
    if formula:
        has_dot = re.search(r"(?<![\w.])\.(?!\w)", formula)
        letters = re.sub(r"[\W_]", "", formula).casefold()
        used |= {str(name) for name in columns if has_dot or re.sub(r"[\W_]", "", str(name)).casefold() in letters}
    for doubt in without_columns(doubts, map(str, columns), used):
        warn(doubt)
    notes = without_columns(table.notes, map(str, columns), used)
    return replace(table, frame=with_codes_spelt(table, names[0]), notes=notes)


def demonstration(options: Namespace, files: Input) -> None:
    names = ["reliability", "at", "confidence", "failures", "shape", "units", "duration"]
    print(textwrap.fill(str(js.demonstration_test(**{name: getattr(options, name) for name in names})), 100))
