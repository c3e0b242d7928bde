"""Learns the fitted file's pedigree, and supplies from it the ancestors that a file of new rows leaves out.

Another study may use the same ids. So a new family is taken for a fitted one only if it has that family's cluster
label, and no row of any such family gives a fitted id other parents.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gcr_cli import notices
from gcr_cli.design.relations.known_pedigree import KnownPedigree
from gcr_cli.design.relations.pedigree import Pedigree
from gcr_cli.numerics import kinship
from gcr_cli.numerics.arrays import Array, group_codes
from gcr_cli.tables.column import Column
from gcr_cli.tables.ids import Ids, match_ids
from gcr_cli.tables.table import Table


def learn_pedigree(pedigree: Pedigree, clusters: list[Column]) -> KnownPedigree:
    """`clusters` are the columns (N,) that label each row's cluster."""
    (cluster,), labels = match_ids([clusters])
    rows = np.flatnonzero((pedigree.person >= 0) & (cluster >= 0))
    rows = rows[np.argsort(pedigree.person[rows], kind="stable")]
    rows = rows[group_codes(kinship.families(pedigree.parents)[pedigree.person[rows]], cluster[rows])[0]]
    of_members = Ids([part.take(cluster[rows]) for part in labels.parts])
    return KnownPedigree(pedigree.ids, pedigree.parents, pedigree.first_row >= 0, pedigree.person[rows], of_members)


def with_known_ancestors(table: Table, pedigree: Pedigree, clusters: list[Column], known: KnownPedigree) -> Pedigree:
    count = len(pedigree.ids)
    (new, old), everyone = match_ids([pedigree.ids.parts, known.people.parts])
    places = np.full(len(everyone), -1)
    places[old] = np.arange(len(old))
    in_known = places[new]  # (P,) each person's number there, or -1
    has_parents = np.append((known.parents >= 0).any(1), False)
    lacks_parents = (pedigree.first_row < 0) & has_parents[in_known]
    if not lacks_parents.any():
        return pedigree
    has_two_rows = (pedigree.first_row >= 0) & np.append(known.has_row, False)[in_known]
    then = np.append(old, -1)[known.parents[in_known]]
    differs = has_two_rows & (np.append(new, -1)[pedigree.parents] != then).any(1)
    is_fitted = _in_fitted_family(pedigree, clusters, known, in_known, differs)
    if (is_cut_off := lacks_parents & ~is_fitted).any():
        notices.warn(
            "other-pedigree",
            f"{table.title} has no row for the parent '{pedigree.ids.name(int(is_cut_off.argmax()))}'. The fitted "
            "pedigree has that id, but the cluster or some people's parents differ, so this is taken for someone "
            "else, and for a founder. To link them to their ancestors, add the rows of those.",
            n_people=int(is_cut_off.sum()),
        )
    number = np.append(count + np.arange(len(old)), -1)  # of each known person, in the joint pedigree
    number[in_known[is_fitted]] = np.flatnonzero(is_fitted)
    parents, borrows = np.vstack([pedigree.parents, number[known.parents]]), np.flatnonzero(lacks_parents & is_fitted)
    parents[borrows] = number[known.parents[in_known[borrows]]]
    return replace(pedigree, parents=parents)


def _in_fitted_family(
    pedigree: Pedigree, clusters: list[Column], known: KnownPedigree, in_known: Array, differs: Array
) -> Array:
    """Marks (P,) on those who are the fitted people of their ids. `differs` marks those who have other parents."""
    (cluster, of_members), labels = match_ids([clusters, known.clusters.parts])
    family, known_family = kinship.families(pedigree.parents), kinship.families(known.parents)
    rows = np.flatnonzero((pedigree.person >= 0) & (cluster >= 0))
    person, cluster = pedigree.person[rows], cluster[rows]
    named = np.append(in_known, -1)[np.column_stack([person, pedigree.parents[person]])]  # by each row (n, 3)
    homes = known_family[known.members] * len(labels) + of_members
    is_at_home = (np.isin(known_family[named] * len(labels) + cluster[:, None], homes) & (named >= 0)).any(1)
    is_fitted = np.isin(family, family[person[is_at_home]]) & (in_known >= 0)
    return is_fitted & ~(is_fitted & differs).any()
