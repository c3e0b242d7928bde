"""Which warnings stop a run under --strict."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gcr_cli import notices
from gcr_cli.codes import STAGES
from gcr_cli.errors import InputError, suggest


def all_codes() -> list[str]:
    from gcr_cli.advice.checks import all_checks

    return sorted([*STAGES, *(check.CODE for check in all_checks())])


@dataclass(frozen=True)
class Strictness:
    is_strict: bool = False
    allowed: frozenset[str] = frozenset()

    @staticmethod
    def of(strict: bool, allow: str | Sequence[str]) -> Strictness:
        """Each item of `allow` is a code, or several with commas between them."""
        items = [allow] if isinstance(allow, str) else allow
        codes = [code.strip() for item in items for code in str(item).split(",") if code.strip()]
        for code in codes:
            if code not in all_codes():
                nearest = suggest(code, all_codes(), cutoff=0)
                raise InputError(
                    f"--allow: no warning has the code '{code}'.", f"{nearest} docs/warnings.md lists them."
                )
        if codes and not strict:
            notices.note("--allow has no effect without --strict.")
        return Strictness(strict, frozenset(codes))

    def stopping(self, codes: Iterable[str]) -> list[str]:
        return [code for code in dict.fromkeys(codes) if self.is_strict and code not in self.allowed]
