"""What the `forecast` command prints and writes."""

import pandas as pd

from jaxsurv.data.frames import matching_columns
from jaxsurv.results.forecast import Forecast
from jaxsurv.results.summary import Summary

MOST_AT_RISK = 5


def describe(whole: Forecast, causes: dict[str, Forecast], ids: pd.Series | None) -> list[Summary]:
    """The forecast, its groups and failure modes if it has any, and the units most at risk."""
    parts = [whole.summary()]
    if whole.groups is not None:
        parts.append(Summary(f"By {whole.groups.index.names[0]}", {}, whole.groups, []))
    if causes:
        by_cause = pd.concat({name: _own(forecast) for name, forecast in causes.items()}, names=["cause"])
        parts.append(Summary("By cause", {}, by_cause.drop(columns="units"), []))
    top = whole.ranking.head(MOST_AT_RISK)
    top = top if ids is None else top.set_axis(pd.Index(ids.loc[top.index]))
    return [*parts, Summary(f"Most at risk, by {'row' if ids is None else ids.name}", {}, top, [])]


def counts(whole: Forecast, causes: dict[str, Forecast]) -> pd.DataFrame:
    """The failures by horizon and by period, as one table with a column for any groups and one for any causes."""

    def with_groups(forecast: Forecast) -> pd.DataFrame:
        if forecast.groups is None:
            return _own(forecast)
        return pd.concat([pd.concat({"(all)": _own(forecast)}), forecast.groups]).rename_axis(["group", "horizon"])

    tables = {name: with_groups(forecast) for name, forecast in ({"(all)": whole} | causes).items()}
    return (pd.concat(tables, names=["cause"]) if causes else tables["(all)"]).reset_index()


def hint_at_causes(table: pd.DataFrame) -> list[str]:
    """For a table from `ages` that has several reasons for failure."""
    if not all(matching_columns(table.columns, name) == [name] for name in ("entry", "exit", "cause")):
        return []
    hint = "For each cause's failures, write Surv(exit, cause, entry=entry) in the formula and add --censored none."
    return [hint] if len(set(table["cause"].dropna()) - {"none"}) > 1 else []


def _own(forecast: Forecast) -> pd.DataFrame:
    table = forecast.table.join(forecast.periods.add_prefix("period_"))
    table.insert(0, "units", forecast.ranking["units"].sum())
    return table
