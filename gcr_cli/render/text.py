"""Keeps users' text as text, and spells numbers for reading."""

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


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def p_value(value: float | None) -> str:
    if value is None or value != value:
        return "-"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"
