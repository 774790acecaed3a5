"""From format 1 to format 2, on the JSON itself."""

from typing import Any

_LIKELIHOODS = ("mixture_aft", "parametric_aft", "spline_hazard")
_OPTIMUM = "model scaling estimate loglik penalized_loglik edf penalty free precision information meat total is_partial"
_RENAMED = {"warnings": "notes"}


def from_format_1(value: Any) -> Any:
    """The content of a file of format 1, as format 2 would hold it. No number changes."""
    if isinstance(value, list):
        return [from_format_1(item) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {_RENAMED.get(name, name): from_format_1(part) for name, part in value.items()}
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
