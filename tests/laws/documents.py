"""Compares whole results, so that a law names what may differ and a new field is covered unasked."""

import math

RELATIVE, ABSOLUTE = 1e-6, 1e-8
PACKED = "float64"  # bytes in a saved fit, which are checked through the tests and intervals that they give
TWINS = {
    "spec": "spec_written",
    "warnings": "warning_codes",
    "covariance": "correlation_df_state",
}  # fields that differ when the first does


def edited(document, change):
    """The document with `change(line)` for each line of each of its lists; None takes a line out."""
    result = {}
    for field, value in document.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            changed = [change(dict(line)) for line in value]
            value = [line for line in changed if line is not None]
        result[field] = value
    return result


def differences(found, wanted, ignored, path="result"):
    if isinstance(found, dict) and isinstance(wanted, dict):
        for field in sorted({*found, *wanted} - ignored):
            if field in found and field in wanted:
                yield from differences(found[field], wanted[field], ignored, f"{path}.{field}")
            else:
                yield f"{path}.{field} is in only one"
    elif isinstance(found, list) and isinstance(wanted, list) and len(found) == len(wanted):
        for at, pair in enumerate(zip(found, wanted, strict=True)):
            yield from differences(*pair, ignored, f"{path}[{at}]")
    elif isinstance(found, float) and isinstance(wanted, float):
        if not math.isclose(found, wanted, rel_tol=RELATIVE, abs_tol=ABSOLUTE):
            yield f"{path}: {found!r}, not {wanted!r}"
    elif found != wanted:
        yield f"{path}: {found!r:.300}, not {wanted!r:.300}"


def unranked(document):
    """A scan ranks by p-value, and rounding breaks the tie between subgroups that the model fits exactly."""
    if "subgroups" not in document:
        return document
    return {**document, "subgroups": sorted(document["subgroups"], key=lambda own: (own["n_pairs"], own["n_groups"]))}


def assert_same(found, wanted, but=()):
    """Two results as JSON holds them are equal to rounding, `but` for fields of these names at any depth."""
    ignored = {*but, PACKED, *(twin for field, twin in TWINS.items() if field in but)}
    problems = list(differences(unranked(found), unranked(wanted), ignored))
    assert not problems, f"{len(problems)} differences:\n" + "\n".join(problems[:8])
