"""Conditions that a message proposes for `where`."""

from collections.abc import Sequence

from gcr_cli.spec.change import SpecChange
from gcr_cli.spec.expression import quoted, text_literal
from gcr_cli.spec.spec import Spec


def equal_to(name: str, label: str) -> str:
    """An empty label stands for an empty cell."""
    return f"{quoted(name)} == {text_literal(label)}"


def none_of(name: str, labels: Sequence[str]) -> str:
    listed = ", ".join(map(text_literal, labels))
    return f"{quoted(name)} != {listed}" if len(labels) == 1 else f"{quoted(name)} not in [{listed}]"


def narrowed(spec: Spec, *conditions: str) -> SpecChange:
    """The spec's `where`, with these conditions too."""
    old = spec.where and (f"({spec.where})" if "|" in spec.where or "or" in spec.where else spec.where)
    return SpecChange({"where": " and ".join([*filter(None, [old]), *conditions])})
