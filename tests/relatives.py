"""Pedigrees for the tests, and their relatedness by the textbook recursion."""

import functools
import itertools

import numpy as np
import pandas as pd

import gcr_cli

BASE = {"estimator": "likelihood", "family": "gaussian", "cluster": "family", "mean": "y ~ x", "transform": "identity"}
BASE["correlation"] = "~ 0 + rel"
PEDIGREE = {**BASE, "pairs": {"rel": "relatedness(id, father, mother)"}}


def recursion(frame):
    """Twice the kinship of two ids. A parent's id is below its children's."""
    parents = {person: (father, mother) for person, father, mother in frame[["id", "father", "mother"]].to_numpy()}

    @functools.cache
    def twice(a, b):
        a, b = min(a, b), max(a, b)
        if a == 0:
            return 0.0
        father, mother = parents.get(b, (0, 0))
        return 1 + twice(father, mother) / 2 if a == b else (twice(a, father) + twice(a, mother)) / 2

    return twice


def families(count=25, size=9, seed=0):
    """Inbred families, with some unknown parents. Odd places are men. The third person of each has no response."""
    rng, rows = np.random.default_rng(seed), []
    for family, at in itertools.product(range(count), range(size)):
        start = family * size + 1
        father, mother = (start + rng.choice(np.arange(sex, at, 2)) if at > 1 else 0 for sex in (0, 1))
        rows.append((family + 1, start + at, father * (rng.random() < 0.8), mother * (rng.random() < 0.8)))
    frame = pd.DataFrame(rows, columns=["family", "id", "father", "mother"])
    twice, y = recursion(frame), []
    for _, ids in frame.groupby("family").id:
        y.append(np.linalg.cholesky([[twice(a, b) + 1.5 * (a == b) for a in ids] for b in ids]) @ rng.normal(size=size))
    frame["x"] = rng.normal(size=len(frame)).round(3)
    frame["y"] = (frame.x + np.concatenate(y)).round(3).where(frame.index % size != 2)
    return frame


def nuclear(count=30, seed=0):
    """Families of a father, a mother and three children, all measured."""
    rng, family, place = np.random.default_rng(seed), np.repeat(np.arange(count), 5), np.tile(np.arange(5), count)
    frame = pd.DataFrame({"family": family + 1, "id": 5 * family + place + 1})
    frame = frame.assign(father=(place > 1) * (5 * family + 1), mother=(place > 1) * (5 * family + 2))
    x = rng.normal(size=len(frame))
    return frame.assign(x=x, y=x + rng.normal(size=len(frame)) + 0.6 * rng.normal(size=count)[family])


def pairs_of(frame, related_only=True):
    twice = recursion(frame)
    rows = [(a, b, twice(a, b)) for _, ids in frame.groupby("family").id for a, b in itertools.combinations(ids, 2)]
    pairs = pd.DataFrame(rows, columns=["one", "other", "rel"])
    return pairs[pairs.rel > 0].reset_index(drop=True) if related_only else pairs


def with_file(path, pairs=None, **options):
    """A spec with this pair file, which is written if `pairs` are given. None removes an option."""
    if pairs is not None:
        pairs.to_csv(path, index=False)
    options = {"file": str(path), "ids": ["one", "other"], "match": "id", "default": 0, **options}
    return {**BASE, "pair_data": {key: value for key, value in options.items() if value is not None}}


def covariates(data):
    """By the two rows of the table, each pair's covariates."""
    design = data.design
    _, first, second = design.pairs.all()
    ends = np.sort([design.rows[first], design.rows[second]], axis=0).T
    return dict(zip(map(tuple, ends.tolist()), design.pair_covariates(first, second).tolist(), strict=True))


def pair_correlations(fit, frame):
    """By the two ids, which `frame` holds."""
    found, ids = gcr_cli.predict(fit, frame, what="pairs").predictions, frame.id.to_numpy()
    keys = [tuple(sorted(ends)) for ends in zip(ids[found.row_1 - 1], ids[found.row_2 - 1], strict=True)]
    return dict(zip(keys, found.correlation, strict=True))
