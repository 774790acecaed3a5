"""From the user's options to the sections of the page, in their order."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.errors import DataError
from jaxsurv.files.reading import FileTable
from jaxsurv.formula.selection import is_chart
from jaxsurv.limits.general import generator
from jaxsurv.questions.replacement import Costs
from jaxsurv.report import lives, outlook, sparse, used
from jaxsurv.report.advice import most_at_risk, renewal_list, replacement
from jaxsurv.report.backtest import backtest
from jaxsurv.report.differences import differences
from jaxsurv.report.lives import rates
from jaxsurv.report.models import ESTIMATORS, LEAST_FAILURES, fit_models, noting, with_groups
from jaxsurv.report.modes import by_mode, has_modes
from jaxsurv.report.page import Report, Section, render
from jaxsurv.report.plan import Plan, closing_year, count, first_sentence, read_horizons, usual_horizons
from jaxsurv.report.study import Study, read_study, recorded_until
from jaxsurv.report.years import check_silence
from jaxsurv.runtime.process import on_terminal
from jaxsurv.tables.frames import as_frame


def report(
    data: Any,
    formula: str | None = None,
    *,
    installed: str | None = None,
    failed: str | None = None,
    end: Any = None,
    start: Any = None,
    removed: str | None = None,
    reason: str | None = None,
    failures: str | Iterable[Any] | None = None,
    unit: str | None = None,
    day_first: bool | None = None,
    events: Any = None,
    event_date: str | None = None,
    event_id: str | None = None,
    by: str | list[str] | None = None,
    length: str | None = None,
    length_unit: str | None = None,
    id: str | None = None,
    weights: str | None = None,
    horizons: ArrayLike | None = None,
    until: float | None = None,
    planned_cost: float | None = None,
    failure_cost: float | None = None,
    title: str = "Fleet reliability report",
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> Report:
    """Analyse a fleet, and write it up as one page that needs no network. Its `save` writes the page or a workbook.

    A register of dates takes the arguments of `ages_from_dates`, from `installed` to `event_id`. A table that already
    holds ages takes a formula in their place, and one from `ages_from_returns` needs neither.

    Args:
        data: The register, one row for each unit.
        formula: Such as `"Surv(time, event, entry=entry) ~ make"`, for a table that holds ages.
        installed: The column of installation dates.
        failed: The column of failure dates.
        end: The last date of observation.
        start: The date from which failures were recorded.
        removed: The column of dates on which units were taken out of service.
        reason: The column that says why.
        failures: The reasons that are failures.
        unit: The unit of ages and horizons: "years" by default for dates. With a formula it is only a label.
        day_first: How to read 01/02/2020.
        events: The log of the failures that were repaired. It is matched to the register by `id`.
        event_date: The log's column of dates.
        event_id: The log's column of the units' identifiers, if it is not named like `id`.
        by: The columns of groups or of measurements that failures may depend on, if the formula names none.
        length: The column of the units' lengths. It adds rates for each unit of length, and a renewal list.
        length_unit: Their unit: "m", "km", "ft" or "mi". By default it is the ending of that column's name, if any.
        id: The column of the units' identifiers; by default the table's index.
        weights: The column that says how many units each row stands for.
        horizons: The ends of the forecast's periods, as lengths of time from now. By default up to ten years.
        until: Only failures up to this age are forecast, as under a warranty. For a chart, it is by default its
            warranty, or else the age at which its returns stop being recorded.
        planned_cost: The cost of replacing a working unit. With `failure_cost`, it adds the replacement age.
        failure_cost: The whole cost of a failure, the replacement or the repair included.
        title: The page's heading.
        level: The level of all limits and ranges.
        seed: Seeds the simulations.
        progress: Whether to name each step on the standard error; by default only on a terminal.
    """
    if isinstance(data, str):
        raise DataError("report takes the table first, and then any formula. js.read_table reads a file.")
    table, log = _as_table(data), None if events is None else _as_table(events)
    columns = {"installed": installed, "failed": failed, "removed": removed, "reason": reason, "event_date": event_date}
    given = columns | {"failures": failures, "start": start, "end": end, "day_first": day_first}
    given |= {"events": log, "event_id": event_id}
    dates = {name: value for name, value in given.items() if value is not None}
    if (dates or not (formula or is_chart(table.frame))) and (installed is None or end is None):
        raise DataError("A report needs a formula, or the register's dates: at least installed and end.")
    if unit is None and not dates and is_chart(table.frame):
        unit = f"{table.frame['period'].iloc[0]}s" if "period" in table.frame else "months"
    unit = unit or ("years" if dates else "time units")
    if (planned_cost is None) != (failure_cost is None):
        raise DataError("A replacement age needs both the planned cost and the failure cost.")
    costs = None if planned_cost is None else Costs.read(planned_cost, failure_cost)
    until = _covered_until(table.frame) if until is None and is_chart(table.frame) else until
    until = None if until is None else caps.require_between("until", until, 0, np.inf)
    level = caps.require_between("level", level, 0, 1)
    spans = None if horizons is None else read_horizons(horizons)
    generator(seed)  # refuses a bad seed before the long work

    by = [by] if isinstance(by, str) else list(by or [])
    if dates:
        dates["unit"] = unit
    lengths = {"length": length, "length_unit": length_unit}
    study = read_study(table, formula, dates, log, by=by, id=id, weights=weights, until=until, **lengths)
    if spans is None:
        spans = usual_horizons(study.last_age, unit, study.is_whole, (until or np.inf) - study.serving["age"].min())
    shows = on_terminal() if progress is None else progress
    plan = Plan(spans, until, unit, closing_year(end, unit), costs, level, seed, shows)
    alarms = [*study.alarms, *check_silence(study, plan)]
    cautions: list[str] = []
    sections, findings = _analyse(study, plan, cautions)
    checks = used.to_check(study, len(table.lines) > 0)
    findings = [*alarms, *findings[:1], *checks.findings, *findings[1:]]
    sections += [checks] if checks.title else []
    if cautions:
        sections.append(Section("Cautions", [tuple(map(study.renumber, cautions))]))

    plan.announce("Writing the page")
    closed = f" · records to {end}" if end is not None and "age_at_end" in study.rows else ""
    subtitle = f"{count(study.units['weight'].sum(), 'unit')} · {count(study.failures, 'failure')}{closed}"
    footer = f"Made with jaxsurv. Ranges and limits are at the {plan.percent} level."
    return render(title, subtitle, findings, [used.reading(study, plan), *sections], footer)


def _covered_until(chart: pd.DataFrame) -> float | None:
    if "covered_until" not in chart:
        return recorded_until(chart)
    if chart["covered_until"].nunique(dropna=False) > 1:
        raise DataError("The lots differ in covered_until. Make a report for each warranty, or give one age as until.")
    return float(chart["covered_until"].iloc[0])


def _as_table(data: Any) -> FileTable:
    if isinstance(data, FileTable):
        return data
    frame = as_frame(data)
    return FileTable(frame, frame)


def _beside(cautions: list[str], study: Study) -> list[str]:
    """Cautions as the opening has them. The page has them in full."""
    return [f"Caution: {first_sentence(study.renumber(caution))}" for caution in cautions]


def _analyse(study: Study, plan: Plan, cautions: list[str]) -> tuple[list[Section], list[str]]:
    """The sections, and their findings. The forecast's come first, with all that bears on it."""
    if study.failures < min(LEAST_FAILURES.values()):
        return _without_a_model(study, plan)
    models, about_fits = fit_models(with_groups(study, cautions), list(ESTIMATORS), plan)
    cautions += [caution for about_fit in about_fits.values() for caution in about_fit]
    if not models.fits:
        return _without_a_model(study, plan)

    def write(topic: str, step: Callable[[], Section]) -> Section:
        """A step's cautions follow its findings. If it fails, they are all that is left."""
        section = Section("")
        about_step: list[str] = []
        plan.announce(f"Working out the {topic}")
        with noting(about_step, f"The {topic}"):
            section = step()
        cautions.extend(about_step)
        return replace(section, findings=section.findings + _beside(about_step, study))

    forecast = None
    about_forecast: list[str] = []
    has_units = plan.counted(study.serving["age"]).any()
    if has_units:
        plan.announce(f"Forecasting for {count(study.serving['weight'].sum(), 'unit')}")
        with noting(about_forecast, "The forecast"):
            groups = outlook.groups_to_forecast(models, models.factor or next(iter(study.covariates.factors), None))
            forecast = models.forecast(models.name, plan.horizons, plan, by=groups)
            expected = (forecast.ranking["units"] * outlook.expected_of(forecast)).groupby(models.labels).sum()
            order = expected.sort_values(ascending=False).index.intersection(models.groups.index, sort=False)
            models = replace(models, order=order)
    cautions += about_forecast

    coming = modes = units = drawn = effects = deciding = tested = Section("")  # without a title it is left out
    if forecast:
        coming = write("failures to expect", partial(outlook.failures, models, forecast, plan, cautions))
        if has_modes(study):
            modes = write("forecast by mode", partial(by_mode, models, forecast, plan))
        listing = renewal_list if study.covariates.length else most_at_risk
        units = write("list of units", partial(listing, models, forecast, plan))
    if not study.is_repaired:
        drawn = write("comparison of the models", partial(lives.curves, models, plan))
    ageing = write("pattern of ageing", partial(rates if study.is_repaired else lives.b_lives, models, plan))
    if study.covariates.needed:
        effects = write("comparison of the groups", partial(differences, models, plan))
    if plan.costs:
        deciding = write("replacement age", partial(replacement, models, plan))
    if forecast:
        tested = write("back-test", partial(backtest, study, plan))

    opening = coming.findings if has_units else [outlook.nothing_to_forecast(study)]
    opening = [*opening, *_beside(about_fits[models.name] + about_forecast, study), *tested.findings]
    findings = [finding for section in (modes, units, ageing, effects, deciding) for finding in section.findings]
    sections = (drawn, ageing, effects, coming, modes, units, deciding, tested)
    return [section for section in sections if section.title], opening + findings


def _without_a_model(study: Study, plan: Plan) -> tuple[list[Section], list[str]]:
    limits = sparse.bounds(study, plan)
    sections = [limits]
    if plan.counted(study.serving["age"]).any():
        sections.append(sparse.oldest(study, plan))
    return sections, limits.findings
