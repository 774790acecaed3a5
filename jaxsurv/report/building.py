"""From the user's options to the sections of the page, in their order."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from jaxsurv import limits
from jaxsurv.data.frames import as_frame
from jaxsurv.errors import DataError
from jaxsurv.files.reading import FileTable
from jaxsurv.questions.replacement import Costs
from jaxsurv.report import lives, modes, outlook, sparse
from jaxsurv.report.backtest import backtest
from jaxsurv.report.figures import fleet_pictures
from jaxsurv.report.models import ESTIMATORS, LEAST_FAILURES, Models, fit_models, noting
from jaxsurv.report.page import Report, Section, Table, render
from jaxsurv.report.plan import Plan, closing_year, read_horizons, usual_horizons
from jaxsurv.report.replacement import replacement
from jaxsurv.report.study import Study, read_study
from jaxsurv.report.words import count, number
from jaxsurv.runtime.progress import on_terminal
from jaxsurv.uncertainty.bootstrap import generator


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
    by: str | list[str] | None = None,
    id: str | None = None,
    weights: str | None = None,
    horizons: Any = None,
    planned_cost: float | None = None,
    failure_cost: float | None = None,
    title: str = "Fleet reliability report",
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
) -> Report:
    """Analyse a fleet, and write it up as one page that needs no network. Its `save` writes the page or a workbook.

    A register of dates takes the arguments of `ages_from_dates`, from `installed` to `day_first`. A table that already
    holds ages takes a formula in their place.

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
        by: The column or columns that make groups, if the formula names none.
        id: The column of the units' identifiers; by default the table's index.
        weights: The column that says how many units each row stands for.
        horizons: The ends of the forecast's periods, as lengths of time from now. By default up to ten years.
        planned_cost: The cost of replacing a working unit. With `failure_cost`, it adds the replacement age.
        failure_cost: The whole cost of a failure, the replacement included.
        title: The page's heading.
        level: The level of all limits and ranges.
        seed: Seeds the simulations.
        progress: Whether to name each step on the standard error; by default only on a terminal.
    """
    columns = {"installed": installed, "failed": failed, "removed": removed, "reason": reason}
    given = columns | {"failures": failures, "start": start, "end": end, "day_first": day_first}
    dates = {name: value for name, value in given.items() if value is not None}
    if (dates or formula is None) and (installed is None or end is None):
        raise DataError("A report needs a formula, or the register's dates: at least installed and end.")
    unit = unit or ("years" if dates else "time units")
    dates = dates and dates | {"unit": unit}
    if (planned_cost is None) != (failure_cost is None):
        raise DataError("A replacement age needs both the planned cost and the failure cost.")
    costs = None if planned_cost is None else Costs.read(planned_cost, failure_cost)
    level, spans = limits.require_between("level", level, 0, 1), None if horizons is None else read_horizons(horizons)
    generator(seed)  # refuses a bad seed before the long work
    if isinstance(data, str):
        raise DataError("report takes the table first, and then any formula. js.read_table reads a file.")

    table = data if isinstance(data, FileTable) else FileTable(frame := as_frame(data), frame)
    study = read_study(table, formula, dates, [by] if isinstance(by, str) else list(by or []), id, weights)
    spans = usual_horizons(study.last_age, unit) if spans is None else spans
    shows = on_terminal() if progress is None else progress
    plan = Plan(spans, unit, closing_year(end, unit), costs, level, seed, shows)
    cautions: list[str] = []
    sections, findings = _analyse(study, plan, cautions)
    if cautions:
        sections.append(Section("Cautions", [tuple(cautions)]))
        findings.append(f"The page ends with {count(len(cautions), 'caution')} about these figures.")

    plan.announce("Writing the page")
    until = f" · records to {end}" if "age_at_end" in study.units else ""
    subtitle = f"{count(study.units['weight'].sum(), 'unit')} · {count(study.failures, 'failure')}{until}"
    footer = f"Made with jaxsurv. Ranges and limits are at the {plan.percent} level."
    return render(title, subtitle, study.alarms + findings, [_reading(study, plan), *sections], footer)


def _reading(study: Study, plan: Plan) -> Section:
    opening = (
        f"The analysis uses {count(study.units['weight'].sum(), 'unit')}: {number(study.failures)} failed, and "
        f"{number(study.in_service)} are in service. A unit that was taken out working counts for as long as it served."
    )
    if late := study.units["weight"] @ (study.units["entry"] > 0):
        opening += f" The {number(late)} that were in service before the records began count from then on."
    table = Table("Read", study.account.loc[:, (study.account != "").any()])
    return Section("What was read", [opening, table, tuple(study.notes), fleet_pictures(study, plan)])


def _analyse(study: Study, plan: Plan, cautions: list[str]) -> tuple[list[Section], list[str]]:
    """The sections, and their findings with the forecast's first."""
    is_enough = study.failures >= min(LEAST_FAILURES.values())
    models = fit_models(study, list(ESTIMATORS), plan, cautions) if is_enough else None
    if models is None or not models.fits:
        limits_only = sparse.bounds(study, plan)
        return [limits_only, *[sparse.oldest(study, plan)] * bool(study.in_service)], limits_only.findings

    def write(steps: dict[str, Callable[[], Section]]) -> list[Section]:
        sections = []
        for topic, step in steps.items():
            plan.announce(f"Working out the {topic}")
            with noting(cautions, f"The {topic}"):
                sections.append(step())
        return sections

    coming = write(_forecasting(study, models, plan, cautions))
    known = {"comparison of the models": partial(lives.curves, study, models, plan)}
    if "Weibull" in models.fits:
        known["table of lives"] = partial(lives.weibull, study, models, plan)
        if "group" in study.units or study.covariates is not None:
            known["comparison of the groups"] = partial(lives.differences, study, models, plan)
    deciding = {"replacement age": partial(replacement, study, models, plan)} if plan.costs else {}
    lasting, last = write(dict(known)), write({**deciding, "back-test": partial(backtest, study, plan)})
    findings = [finding for section in (*coming, *lasting, *last) for finding in section.findings]
    idle = [] if study.in_service else ["No unit is in service, so there is nothing to forecast."]
    return [*lasting, *coming, *last], idle + findings


def _forecasting(study: Study, models: Models, plan: Plan, cautions: list[str]) -> dict[str, Callable[[], Section]]:
    if not study.in_service:
        return {}
    plan.announce(f"Forecasting for {count(study.in_service, 'unit')}")
    with noting(cautions, "The forecast"):
        groups = study.units.get("group")
        groups = None if groups is None or groups.nunique() > limits.GROUPS else groups
        forecast = models.main.forecast(plan.horizons, by=groups, level=plan.level, seed=plan.seed)
        return {
            "table of failures": partial(outlook.failures, study, models, forecast, plan, cautions),
            **({"forecast by mode": partial(modes.by_mode, study, models, plan)} if modes.has_modes(study) else {}),
            "list of units": partial(outlook.most_at_risk, study, forecast, plan),
        }
    return {}
