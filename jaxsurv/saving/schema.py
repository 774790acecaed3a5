"""Format 4: each tag of a saved file, and the fields that go with it.

The records that several estimators share are here. An estimator declares its own with `saved_as`. Once a format
is released, changing any of them needs a new `VERSION`, a migration, and files for it in tests/saved. A new
field with a default needs only the version, so that an older release refuses the file.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jaxsurv import core
from jaxsurv.core.regression.frailty import GroupEffects
from jaxsurv.core.regression.kernel_regression import Regression
from jaxsurv.core.regression.layout import Layout
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.data.covariates import Covariates
from jaxsurv.data.records import covariates_from, covariates_record, sample_from, sample_record
from jaxsurv.data.sample import Sample
from jaxsurv.data.study import StudyFacts
from jaxsurv.engine.frailty_spread import SdProfile
from jaxsurv.engine.penalized_terms import Term
from jaxsurv.engine.penalty_path import Path
from jaxsurv.engine.problem import Optimum
from jaxsurv.engine.scaling import Scaling
from jaxsurv.errors import DataError
from jaxsurv.prediction.fitted import FittedModel, StepAges

VERSION = 4

C = TypeVar("C", bound=type)
Fields = dict[str, Any]


class Code(NamedTuple):
    """What no file can hold, as the user hands it to `load`."""

    model: Any = None
    roughness: Any = None
    start: Any = None


class WrongCode(DataError):
    """The file is sound, but the code that came with it is missing or is not the fit's."""


class Entry(NamedTuple):
    """How one kind of object becomes named fields, and is built from them again."""

    tag: str
    fields: Callable[[Any], Fields]
    build: Callable[[Fields, Code], Any]


BY_TYPE: dict[type, Entry] = {}
BY_TAG: dict[str, Entry] = {}


def register(tag: str, kind: type, fields: Callable[[Any], Fields], build: Callable[[Fields, Code], Any]) -> None:
    BY_TYPE[kind] = BY_TAG[tag] = Entry(tag, fields, build)


def register_fields(tag: str, kind: type, names: str) -> None:
    """A class that is saved as the attributes that `names` lists, and takes them as keywords."""
    register(tag, kind, lambda value: {name: getattr(value, name) for name in names.split()}, lambda f, _: kind(**f))


def saved_as(tag: str, record: Any, check: Callable[[Any], None] = lambda result: None) -> Callable[[C], C]:
    """Declare that a result class is built from one `record`, a named tuple, and is saved as its fields.

    `check` sees each result that is loaded.
    """

    def declare(result_class: C) -> C:
        def build(fields: Fields, _: Code) -> Any:
            result = result_class(record(**fields))
            result.__jaxsurv_parts__()  # fields that do not fit together fail now, as damage to the file
            check(result)
            return result

        register(tag, result_class, lambda result: result.__jaxsurv_record__()._asdict(), build)
        return result_class

    return declare


register("sample", Sample, sample_record, lambda fields, _: sample_from(fields))
register("encoder", Covariates, covariates_record, lambda fields, _: covariates_from(fields))
register_fields(
    "study",
    StudyFacts,
    "formula covariates time_name id_name causes weight units has_sampling_weights has_repeats first_entry event_ages "
    "censoring_ages ranking_ages",
)
register_fields("fitted_model", FittedModel, "covariates optimum")
register_fields("step_ages", StepAges, "times starts ends")
register_fields("scaling", Scaling, "unit centre matrix spread aliases stratum group offset")
register_fields(
    "optimum",
    Optimum,
    "model scaling estimate loglik penalized_loglik edf penalty free precision information meat total units is_partial "
    "covariance df terms sd_profile notes",
)
register_fields("path", Path, "table log_penalty select cautions")
register_fields("mixture_model", core.MixtureAFT, "knots span basis_sd order")
register_fields("spline_model", core.SplineHazard, "spline logarithmic shape")
register_fields("ageing_model", AgeingHazard, "spline log_ages steps restraint shape tail")
register_fields("regression", Regression, "kernel layout precision effects")
register_fields("layout", Layout, "predictors intercepts baseline strata has_offset varying has_groups")
register_fields("term", Term, "name root sd")
register_fields("group_effects", GroupEffects, "score information slopes estimate sd spread")
register_fields("sd_profile", SdProfile, "sds values noise at_zero")
register_fields("bspline", core.BSpline, "breaks degree")
