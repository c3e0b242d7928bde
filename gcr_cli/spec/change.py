"""A change of a spec, as a remedy offers it and as a trial fit applies it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from gcr_cli.spec.document import spec_line
from gcr_cli.spec.keys import KEYS
from gcr_cli.spec.spec import Spec


@dataclass(frozen=True)
class SpecChange:
    """New values for some keys. None removes a key."""

    values: Mapping[str, str | list[str] | None]
    summary: str = field(default="", compare=False)  # such as "removing 'x' from `mean`", in place of the lines
    remark: str = field(default="", compare=False)  # follows the lines, such as "the terms are still risk ratios"

    def apply(self, spec: Spec) -> Spec:
        """The spec that a user gets by editing theirs in this way, before its defaults are filled in."""
        read = {}
        for key, value in self.values.items():
            with spec.blaming(key):
                read[key] = None if value is None else KEYS[key][0].read(value)
        return spec.changed(**read).as_written()

    def also(self, **values: str | None) -> SpecChange:
        return replace(self, values={**self.values, **values})

    def without(self, key: str) -> SpecChange:
        return replace(self, values={other: value for other, value in self.values.items() if other != key})

    def lines(self) -> list[str]:
        """The lines to write in the spec."""
        return [
            spec_line(key, value) if isinstance(value, str) else f"{key}: [{', '.join(value)}]"
            for key, value in self.values.items()
            if value is not None
        ]

    def __str__(self) -> str:
        """As the object of "Set" or "Use": "`family: poisson` and `link: log` without `zero`"."""
        written = " and ".join(f"`{line}`" for line in self.lines())
        removed = " or ".join(f"`{key}`" for key, value in self.values.items() if value is None)
        text = f"{written or 'the spec'} without {removed}" if removed else written
        return f"{text} ({self.remark})" if self.remark else text

    def as_action(self) -> str:
        """As the object of "by"."""
        return self.summary or f"{'setting' if self.lines() else 'using'} {self}"
