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
        return {
            "ids": self.people.texts(),
            "fathers": self.parents[:, 0].tolist(),
            "mothers": self.parents[:, 1].tolist(),
            "without_row": np.flatnonzero(~self.has_row).tolist(),
            "members": self.members.tolist(),
            "clusters": self.clusters.texts(),
        }

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> KnownPedigree:
        people, clusters = (Ids.of_texts([list(map(str, part)) for part in saved[key]]) for key in ("ids", "clusters"))
        parents = np.array([saved["fathers"], saved["mothers"]], np.int64).T
        members, has_row = np.array(saved["members"], np.int64), np.ones(len(people), bool)
        has_row[np.array(saved["without_row"], np.int64)] = False
        numbers = np.append(parents, members)
        is_whole = {len(part.data) for part in people.parts} == {len(parents)}
        is_whole &= {len(part.data) for part in clusters.parts} == {len(members)}
        if not is_whole or ((numbers < -1) | (numbers >= len(people))).any():
            raise ValueError("the pedigree is damaged")
        return KnownPedigree(people, parents, has_row, members, clusters)
