"""Makes up twins and three-generation families. `python -m studies.families` rewrites their files in data/."""

from pathlib import Path

import numpy as np
import pandas as pd

TWIN_SHARES = 0.5, 0.2  # of the variance: additive genes, and the shared environment
HERITABILITY = 0.6  # in the families
SEGMENTS = 60  # of the genome, each of which is inherited whole and independently


def twins(pairs=600, seed=2):
    """Half the pairs are identical, and share all their genes. The others share half."""
    rng = np.random.default_rng(seed)
    genes, home = TWIN_SHARES
    is_identical = np.arange(pairs) % 2 == 0
    correlation = np.repeat(np.where(is_identical, genes, genes / 2) + home, 2)
    shared, own = np.repeat(rng.normal(size=pairs), 2), rng.normal(size=2 * pairs)
    age = np.repeat(rng.integers(20, 70, pairs), 2)
    bmi = 22 + 0.06 * age + 3 * (np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own)
    zygosity = np.repeat(np.where(is_identical, "MZ", "DZ"), 2)
    return pd.DataFrame(
        {"pair": np.repeat(np.arange(pairs) + 1, 2), "zygosity": zygosity, "age": age, "bmi": bmi.round(1)}
    )


def members(rng):
    """One family's (father, mother, generation, sex), where people are numbered from 1 and 0 is unknown."""
    people = [(0, 0, 0, "M"), (0, 0, 0, "F")]
    for _ in range(rng.integers(2, 4)):
        sex, other = rng.permutation(["M", "F"])
        people += [(1, 2, 1, sex), (0, 0, 1, other)]
        couple = [len(people) - 1, len(people)][:: 1 if sex == "M" else -1]
        people += [(*couple, 2, rng.choice(["M", "F"])) for _ in range(rng.integers(1, 4))]
    return people


def families(count=150, seed=1):
    """The people, of whom the grandparents were not measured; and the kinship of the measured relatives.

    Each founder has two alleles of their own at each segment, so the kinship is the share that a pair really inherited.
    """
    rng, rows, pairs = np.random.default_rng(seed), [], []
    segments = np.arange(SEGMENTS)
    for family in range(1, count + 1):
        people, before, genomes = members(rng), len(rows), []
        effects = rng.normal(size=(2 * len(people), SEGMENTS)) * np.sqrt(HERITABILITY / 2 / SEGMENTS)
        for at, (father, mother, generation, sex) in enumerate(people):
            if father:
                genome = [genomes[parent - 1][rng.integers(0, 2, SEGMENTS), segments] for parent in (father, mother)]
            else:
                genome = [np.full(SEGMENTS, 2 * at), np.full(SEGMENTS, 2 * at + 1)]
            genomes.append(np.array(genome))
            trait = effects[genomes[-1], segments].sum() + np.sqrt(1 - HERITABILITY) * rng.normal()
            height = round(164 + 13 * (sex == "M") + 6.5 * trait, 1) if generation else None
            rows.append((family, before + at + 1, father and before + father, mother and before + mother, sex, height))
            for other in range(2, at):
                if kinship := (genomes[at][:, None] == genomes[other]).mean():
                    pairs.append((before + other + 1, before + at + 1, round(kinship, 4)))
    people = pd.DataFrame(rows, columns=["family", "id", "father", "mother", "sex", "height"])
    return people, pd.DataFrame(pairs, columns=["ID1", "ID2", "Kinship"])


if __name__ == "__main__":
    folder = Path(__file__).resolve().parent.parent / "data"
    for name, frame in zip(("twins", "families", "families_kinship"), (twins(), *families()), strict=True):
        frame.to_csv(folder / f"{name}.csv", index=False)
