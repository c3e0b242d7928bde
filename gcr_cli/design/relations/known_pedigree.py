"""The pedigree of a fitted file, which a fit saves, so that new rows need not come with all their ancestors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gcr_cli.numerics.arrays import Array
from gcr_cli.tables.ids import Ids


@dataclass(frozen=True, eq=False)
class KnownPedigree:
    people: Ids
    parents: Array  # (P, 2), with -1 for an unknown one
    has_row: Array  # (P,)
    # For each family and each cluster in which it has rows: one of its people, and the cluster's label.
    members: Array
    clusters: Ids

    def to_json(self) -> dict[str, Any]:
        """Each list is one text with spaces between its items, which keeps a large pedigree quick to save and read."""
        numbers = {"fathers": self.parents[:, 0], "mothers": self.parents[:, 1], "members": self.members}
        numbers["without_row"] = np.flatnonzero(~self.has_row)
        return {
            "ids": list(map(_packed, self.people.texts())),
            "clusters": list(map(_packed, self.clusters.texts())),
            **{key: " ".join(map(str, values.tolist())) for key, values in numbers.items()},
        }

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> KnownPedigree:
        people, clusters = (Ids.of_texts(list(map(_unpacked, saved[key]))) for key in ("ids", "clusters"))
        keys = ("fathers", "mothers", "members", "without_row")
        fathers, mothers, members, without_row = (np.array(saved[key].split(), float).astype(np.int64) for key in keys)
        parents, has_row = np.column_stack([fathers, mothers]), np.ones(len(people), bool)
        has_row[without_row] = False
        numbers = np.append(parents, members)
        is_whole = {len(part.data) for part in people.parts} == {len(parents)}
        is_whole &= {len(part.data) for part in clusters.parts} == {len(members)}
        if not is_whole or ((numbers < -1) | (numbers >= len(people))).any():
            raise ValueError("the pedigree is damaged")
        return KnownPedigree(people, parents, has_row, members, clusters)


def _packed(texts: list[str]) -> str:
    return "\0".join(texts).replace("%", "%25").replace(" ", "%20").replace("\0", " ")


def _unpacked(text: str) -> list[str]:
    return text.replace(" ", "\0").replace("%20", " ").replace("%25", "%").split("\0") if text else []
