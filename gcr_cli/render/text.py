"""Keeps users' text as text, and spells numbers for reading."""

import math

from gcr_cli.tables.escaping import visible as visible


def number(value: object, digits: int = 4) -> str:
    """At least `digits` − 1 significant digits, and decimals that line up for ordinary sizes."""
    if value is None or value != value:
        return "-"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if value and not 10.0**-digits <= abs(value) < 1e7:
        return f"{value:.2e}"
    if value and abs(value) < 0.01 and digits > 3:
        return f"{value:.{digits + 1 + (abs(value) < 0.001)}f}"
    return f"{value:.{digits if abs(value) < 1000 else 2}f}"


def apart_from_one(value: float | None, estimate: float | None) -> str:
    """A correlation's estimate or confidence limit, with the decimals that tell it from 1 and -1.

    Beside an estimate that is near 1, it has enough to show three digits of what that lacks.
    """
    gaps = [abs(1 - abs(near)) if near is not None else 1.0 for near in (value, estimate)]
    is_near = [1e-13 < gap < most for gap, most in zip(gaps, (5e-5, 1e-3), strict=True)]
    if value is None or not any(is_near) or not 0.01 <= abs(value) < 2:
        return number(value)
    wanted = [
        extra - math.floor(math.log10(gap)) for extra, gap, near in zip((0, 2), gaps, is_near, strict=True) if near
    ]
    return f"{value:.{max(wanted)}f}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def p_value(value: float | None) -> str:
    if value is None or value != value:
        return "-"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
