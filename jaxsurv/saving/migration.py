"""From each saved format to the next, on the JSON itself. No estimate changes."""

from typing import Any

import numpy as np

from jaxsurv.core.regression.effects import GroupEffects
from jaxsurv.fit.groups.components import Components, SdProfile
from jaxsurv.fit.term import NEVER_ZERO, SHRINK
from jaxsurv.fit.variance import inverse
from jaxsurv.saving.schema import Code, Fields, decode, encode

_LIKELIHOODS = ("mixture_aft", "parametric_aft", "spline_hazard")
_OPTIMUM = "model scaling estimate loglik penalized_loglik edf penalty free precision information meat total is_partial"
_RENAMED = {"warnings": "notes"}
_SAMPLE_BEFORE_3: Fields = {  # what a sample of format 1 or 2 may lack, as JSON
    "time_name": "Time",
    "clusters": None,
    "in_service": None,
    "causes": [],
    "cause": None,
    "subjects": None,
    "subject_labels": None,
    "truncation": None,
    "rounding": None,
}
_NEW_IN_4: dict[str, Fields] = {  # for each tag, its new fields, as JSON
    "sample": {"states": None, "ages_now": None, "covered_until": None},
    "stute_aft": {"sound_ages": None, "clock": None},
    "local_linear": {"clocks": None},
    "kernel_turnbull": {"centre": False},
    "nbu": {"smooth": False},
    "competing_model": {"held": None},
    "bootstrap": {"is_widened": False},
    "user_model": {"averages_kinks": True},
}


def migrate(content: Any, version: int) -> Any:
    """The content of a file of this format, as the current one would hold it."""
    for step in (_from_format_1, _from_format_2, _from_format_3)[version - 1 :]:
        content = step(content)
    return content


def _from_format_1(value: Any) -> Any:
    """The content of a file of format 1, as format 2 would hold it."""
    if isinstance(value, list):
        return [_from_format_1(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {_RENAMED.get(name, name): _from_format_1(part) for name, part in value.items()}
    tag = fields.pop("type")
    if tag in ("covariates", "design", "grouping"):
        return {"type": "dict", "keys": ["type", *fields], "values": [tag, *fields.values()]}
    if tag in _LIKELIHOODS:
        optimum = {name: fields.pop(name) for name in _OPTIMUM.split()}
        fields["optimum"] = {"type": "optimum", **optimum, "units": fields.pop("count")}
        if "path" in fields:
            fields["path"] = {"type": "path", "table": fields["path"], "log_penalty": fields.pop("log_penalty")}
    if tag in ("cox", "kernel_turnbull"):  # the number of coefficients, and the sample's weights
        del fields["edf" if tag == "cox" else "estimate"]
    if tag in ("kaplan_meier", "nelson_aalen"):
        return {"type": "product_limit", **fields, "is_product": tag == "kaplan_meier"}
    return {"type": tag, **fields}


def _from_format_2(value: Any) -> Any:
    """Format 3 has each built-in model as a kernel with a layout, and Cox's maximum as an optimum like any other."""
    if isinstance(value, list):
        return [_from_format_2(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {name: _from_format_2(part) for name, part in value.items()}
    if fields["type"] == "sample":
        return _SAMPLE_BEFORE_3 | fields | {"covariates": _with_all_roles(fields["covariates"])}
    if fields["type"] == "optimum":
        fields["model"] = _regression(fields["model"], fields["scaling"]["matrix"]["shape"][1])
    if fields["type"] == "competing_model":
        fields["models"]["items"] = list(map(_regression, fields["models"]["items"], fields["widths"]["items"]))
    return _cox(fields) if fields["type"] == "cox" else fields


def _from_format_3(value: Any) -> Any:
    """Format 4 has some new fields. An older file gets the values under which it answers as it did."""
    if isinstance(value, list):
        return [_from_format_3(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _NEW_IN_4.get(value["type"], {}).keys() & value.keys():  # the checksum does not cover the version
        raise ValueError("its content is of a later format than its version says")
    fields = {name: _from_format_3(part) for name, part in value.items()}
    if fields["type"] == "optimum":
        fields["model"], fields["scaling"] = _with_named_marks(fields["model"], fields["scaling"])
        return _with_random_terms(fields)
    if fields["type"] == "sample" and (saved := _items(fields["covariates"]))["groups"]:
        fields["covariates"]["values"] = list((saved | {"groups": [[saved["groups"], None]]}).values())
    if fields["type"] == "term" and fields["name"] == SHRINK:
        fields["prior_shape"] = encode(NEVER_ZERO)
    if fields["type"] == "without_rows":
        return _without_made_up_rows(fields)
    return _NEW_IN_4.get(fields["type"], {}) | fields


def _with_all_roles(covariates: Fields) -> Fields:
    """Before format 3 there was no frailty and no tv(), and a second design could only be the scale's."""
    saved = _items(covariates)
    predictors = ["log_scale"] * (len(saved["designs"]) - 1)
    absent = {"strata": None, "offsets": None, "groups": None, "varying": [], "predictors": predictors}
    whole = absent | {"ranges": encode({})} | saved
    return {"type": "dict", "keys": list(whole), "values": list(whole.values())}


def _items(saved: Fields) -> Fields:
    """A saved dict, with its values still as JSON."""
    return dict(zip(saved["keys"], saved["values"], strict=True))


def _without_made_up_rows(fields: Fields) -> Fields:
    """A file without rows had samples of one made-up row, from the least entry to the last age.

    Its steps are the fit's own, and its ages and knots may be single units'.
    """

    def encoder(sample: Fields) -> Fields:
        return {"type": "encoder", **_items(sample["covariates"])}

    def hazard(old: Fields) -> Fields:
        model = steps = None
        if old["optimum"]:
            model = {"type": "fitted_model", "covariates": encoder(old["sample"]), "optimum": old["optimum"]}
        if old["steps"]:
            times, starts, ends = old["steps"]["items"]
            steps = {"type": "step_ages", "times": times, "starts": starts, "ends": ends}
        place = {"entries": old["entries"], "columns": old["columns"]}
        return {"type": "hazard", "model": model, "steps": steps, "begins": None, **place}

    sample, weight = fields.pop("sample"), fields.pop("units")
    study = {
        "type": "study",
        "formula": sample["formula"],
        "covariates": encoder(sample),
        "time_name": sample["time_name"],
        "id_name": None,
        "causes": sample["causes"],
        "weight": weight,
        "units": weight,
        "has_sampling_weights": sample["robust"],
        "has_repeats": fields.pop("has_repeats"),
        "first_entry": decode(sample["entry"], Code()).item(),
        "event_ages": fields.pop("ages"),
        "censoring_ages": sample["lower"],
        "ranking_ages": fields.pop("ranking_ages"),
    }
    return fields | {"study": study, "hazards": list(map(hazard, fields["hazards"])), "is_rounded": False}


def _with_named_marks(model: Fields, scaling: Fields) -> tuple[Fields, Fields]:
    """Format 3 had the stratum, the group and the offset as the last of each model's inner columns."""
    whole = decode(scaling["matrix"], Code())
    is_joint = model["type"] == "competing_model"
    models, widths = (model["models"]["items"], model["widths"]["items"]) if is_joint else ([model], [whole.shape[1]])
    picks: dict[str, np.ndarray] = {}
    blocks = []
    for at, (each, block) in enumerate(zip(models, np.split(whole, np.cumsum(widths)[:-1], axis=1), strict=True)):
        if each["type"] != "user_model":
            layout = decode(each["layout"], Code())
            for name, has in (
                ("offset", layout.has_offset),
                ("group", layout.has_groups),
                ("stratum", layout.strata > 1),
            ):
                if has:
                    picks.setdefault(name, np.zeros((len(whole), len(models))))[:, at] = block[:, -1]
                    block = block[:, :-1]
        blocks.append(block)
    if is_joint:
        model = model | {"widths": encode(tuple(block.shape[1] for block in blocks))}
    named = {name: encode(pick if is_joint else pick[:, 0]) for name, pick in picks.items()}
    if "group" in picks:  # all causes have the same groups
        named["group"] = encode(picks["group"][:, picks["group"].any(axis=0)][:, :1])
    return model, scaling | {"matrix": encode(np.hstack(blocks))} | named


def _with_random_terms(optimum: Fields) -> Fields:
    """Format 3 had one frailty, with the normal likelihood of each group's effect in place of its posterior."""
    model, profile = optimum["model"], optimum.pop("sd_profile", None)
    for each in model["models"]["items"] if model["type"] == "competing_model" else [model]:
        if not each.get("effects"):
            continue
        old = {name: decode(part, Code()) for name, part in each["effects"].items()}
        variance = old["sd"] ** 2 / (1 + old["sd"] ** 2 * old["information"])
        mean, slopes, one = variance * old["score"], variance[:, None] * old["slopes"], np.ones((1, 1))
        effects = GroupEffects(one, one, mean[:, None], slopes[:, None], old["estimate"], old["spread"][:, None, None])
        each["effects"] = encode((effects,))
        if not profile:
            continue
        sds, values, noise, at_zero = (decode(profile[name], Code()) for name in ("sds", "values", "noise", "at_zero"))
        edf, precision = 0.0, decode(optimum["precision"], Code())
        if not precision.size:  # a file without rows
            edf = np.nan
        elif old["sd"]:
            kept = np.delete(np.arange(slopes.shape[1]), decode(each["layout"], Code()).size)
            shared = (slopes[:, kept] @ inverse(precision[np.ix_(kept, kept)]) * slopes[:, kept]).sum(axis=1)
            edf = float((1 - (variance + shared) / old["sd"] ** 2).sum())
        deviance = 2 * float(np.maximum(values.max() - at_zero, 1e-300)) if old["sd"] else 0.0
        optimum["components"] = encode((Components((SdProfile(sds, values, noise),), edf, deviance),))
    return optimum


def _layout(predictors: dict[str, int], intercepts: bool, baseline: int, strata: int, has_offset: bool) -> Fields:
    fields = {"intercepts": intercepts, "baseline": baseline, "strata": strata, "has_offset": has_offset}
    return {"type": "layout", "predictors": encode(tuple(predictors.items())), **fields}


def _regression(model: Fields, columns: int) -> Fields:
    """`columns` is the width of its inner covariates."""
    if model["type"] in ("user_model", "competing_model"):
        return model
    model = dict(model)
    scale, strata, has_offset = model.pop("scale_columns", 0), model.pop("strata", 1), model.pop("has_offset", False)
    if model["type"] == "gengamma_model":
        model = {"type": "shaped_model", "family": "gengamma"}
    else:
        model = model.get("baseline", model)
    kernel = decode(model, Code())
    marks = sum([strata > 1, has_offset])  # each was a column
    widths = {kernel.predictors[0]: columns - scale - marks, "log_scale": scale}
    layout = _layout(
        {name: widths.get(name, 0) for name in kernel.predictors},
        kernel.has_intercepts,
        kernel.baseline_size,
        strata,
        has_offset,
    )
    return {"type": "regression", "kernel": model, "layout": layout}


def _cox(fields: Fields) -> Fields:
    sample, scaling, estimate, information = (
        decode(_from_format_3(fields[name]), Code()) for name in ("sample", "scaling", "estimate", "information")
    )
    covariates, size = sample.covariates, len(information)
    strata = max(len(covariates.strata_names), 1)
    passed = [
        covariates.place(part).start for part in (covariates.strata if strata > 1 else None, covariates.offsets) if part
    ]
    centre = scaling.centre.copy()
    if strata > 1:
        centre[passed[0]] = 0
    matrix = np.hstack([scaling.matrix, np.eye(len(centre))[:, passed]])
    layout = _layout({"log_hazard": size}, False, 0, strata, covariates.has_offset)
    optimum = {
        "estimate": estimate[:size],
        "edf": float(size),
        "penalty": 0.0,
        "free": np.ones(size, bool),
        "precision": information,
        "information": information,
        "meat": None,
        "total": sample.weights.sum(),
        "units": sample.counts.sum(),
        "is_partial": False,
        "notes": tuple(fields["notes"]),
    }
    optimum = {name: encode(part) for name, part in optimum.items()} | {
        "type": "optimum",
        "model": {"type": "cox_model", "ties": fields["ties"], "layout": layout},
        "scaling": fields["scaling"] | {"unit": 1.0, "centre": encode(centre), "matrix": encode(matrix)},
        "loglik": fields["loglik"],
        "penalized_loglik": fields["loglik"],
    }
    return {"type": "cox", "sample": fields["sample"], "optimum": optimum, "jumps": encode(estimate[size:])}
