"""Matches ids between columns, however each column spells or types them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gcr_cli import notices
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.tables.column import Column, as_number, spell

_WHOLE_DECIMAL = r"^(-?[0-9]+)\.0+$"  # as a column of floats is written
_SCIENTIFIC = r"^[1-9](\.[0-9]+)?e\+(0[0-9]|1[0-4])$"  # as R writes 100000
_PADDED = r"^0[0-9]+$"


@dataclass(frozen=True)
class Ids:
    """Distinct ids in sorted order. One may have several parts, such as a family and a person within it."""

    parts: list[Column]  # each of text, with a row for each id

    def __len__(self) -> int:
        return len(self.parts[0].data)

    def name(self, code: int) -> str:
        return "/".join((part.names or [])[part.data[code]] for part in self.parts)

    def texts(self) -> list[list[str]]:
        """The text of each part of each id."""
        return [part.labels().text().tolist() for part in self.parts]

    @staticmethod
    def of_texts(parts: Sequence[Sequence[str]]) -> Ids:
        return Ids([Column(np.arange(len(part)), list(part), kind="text") for part in parts])


def match_ids(sides: Sequence[Sequence[Column]]) -> tuple[list[Array], Ids]:
    """Each side's codes (n,), which are -1 where a part is missing, and the ids that they number.

    A side has a column for each part of its ids. 7, 7.0 and the text "7" are one id. 007 is another, unless one column
    pads all its numbers to that width and another has lost the zeros.
    """
    matched = [_match_part(columns) for columns in zip(*sides, strict=True)]
    if len(matched) == 1:
        codes, names = matched[0]
        return codes, Ids.of_texts([names])
    parts = [np.concatenate(codes) for codes, _ in matched]
    known = np.flatnonzero(np.min(parts, axis=0) >= 0)
    first, numbers = group_codes(*(part[known] for part in parts))
    together = np.full(len(parts[0]), -1)
    together[known] = numbers
    ids = Ids([Column(part[known[first]], names, kind="text") for part, (_, names) in zip(parts, matched, strict=True)])
    return np.split(together, np.cumsum([len(side[0].data) for side in sides])[:-1]), ids


def without_zeros(column: Column) -> Column:
    """The ids as text, in which 0 is missing."""
    codes, names = _spelt(column)
    is_zero = pc.match_substring_regex(names, r"^0+$").to_numpy(zero_copy_only=False)
    return Column(codes, names.to_pylist(), kind="text").keep_names(np.flatnonzero(~is_zero))


def loose_codes(names: Sequence[str], without_prefix: bool = False) -> Array:
    """Equal codes for ids that differ only in capitals and punctuation; or also in what comes before their numbers."""
    texts = pc.replace_substring_regex(pc.utf8_lower(pa.array(names, pa.large_string())), r"[^\pL\pN]", ".")
    if without_prefix:
        texts = pc.replace_substring_regex(texts, r"^[^0-9]*0*([0-9].*)$", r"\1")
    return pc.dictionary_encode(texts).indices.to_numpy().astype(np.int64)


def _match_part(columns: Sequence[Column]) -> tuple[list[Array], list[str]]:
    codes, names = zip(*map(_spelt, columns), strict=True)
    if example := _lost_padding(names):
        notices.warn(
            "padded-ids",
            f"One column writes its ids with leading zeros, as in '{example}', and another without, so they are "
            "matched as numbers. If they are different ids, add a letter to them.",
            example=example,
        )
        names = tuple(pc.replace_substring_regex(texts, r"^0+([0-9]+)$", r"\1") for texts in names)
    distinct = pc.unique(pa.concat_arrays(list(names))).sort()
    places = (np.append(pc.index_in(texts, distinct).to_numpy(), -1).astype(np.int64) for texts in names)
    return [place[code] for place, code in zip(places, codes, strict=True)], distinct.to_pylist()


def _spelt(column: Column) -> tuple[Array, pa.Array]:
    """Each row's place among the column's ids, and those ids in their plain spelling."""
    if column.kind == "text" and column.numbers is not None and None in map(as_number, column.names or ()):
        column = Column(column.values(), kind="number") if np.isfinite(column.numbers).all() else column  # value labels
    labels = column.labels()
    names = pa.array(labels.names, pa.large_string())
    if column.names is None:
        return labels.codes, names
    is_scientific = pc.match_substring_regex(names, _SCIENTIFIC)
    if pc.any(is_scientific).as_py():
        numbers = names.filter(is_scientific).cast(pa.float64()).to_numpy()
        names = pc.replace_with_mask(names, is_scientific, pa.array(spell(numbers), pa.large_string()))
    return labels.codes, pc.replace_substring_regex(names, _WHOLE_DECIMAL, r"\1")


def _lost_padding(names: Sequence[pa.Array]) -> str | None:
    """An id such as 007, if some columns pad every number to one width and others have shorter numbers only."""
    padded = [texts.filter(pc.match_substring_regex(texts, _PADDED)) for texts in names]
    examples = pa.concat_arrays(padded)
    widths = pc.unique(pc.utf8_length(examples)).to_pylist()
    if len(widths) != 1:
        return None
    shorter = rf"^[1-9][0-9]{{0,{min(widths[0] - 2, 900)}}}$"
    has_short = [bool(pc.any(pc.match_substring_regex(texts, shorter)).as_py()) for texts in names]
    is_mixed = any(short and len(found) for short, found in zip(has_short, padded, strict=True))
    return str(pc.min(examples).as_py()) if any(has_short) and not is_mixed else None
