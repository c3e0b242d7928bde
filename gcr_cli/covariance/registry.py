"""Chooses the structure that a spec asks for."""

from gcr_cli.covariance.ar1 import Autoregressive
from gcr_cli.covariance.decay import DecayStructure
from gcr_cli.covariance.distance import PowerOfDistance
from gcr_cli.covariance.hyperspherical import Hyperspherical
from gcr_cli.covariance.independence import Independence
from gcr_cli.covariance.matrix_log import MatrixLog
from gcr_cli.covariance.structure import LinearStructure, Structure
from gcr_cli.design.formulas.coding import Columns
from gcr_cli.spec.keys import OF_DISTANCE
from gcr_cli.spec.spec import Spec

TRANSFORMS: dict[str, type[Structure]] = {
    "matrix-log": MatrixLog,
    "hyperspherical": Hyperspherical,
    "identity": LinearStructure,
}
# Every other named structure is linear in indicators of pairs: see `design.plan`.
NAMED: dict[str, type[Structure]] = {"independence": Independence, "ar1": Autoregressive, OF_DISTANCE: PowerOfDistance}


def structure_for(spec: Spec, columns: Columns) -> Structure:
    if columns.formula.decays:
        return DecayStructure(columns, is_alone=bool(spec.structure))
    if spec.structure:
        return NAMED.get(spec.structure, LinearStructure)()
    return TRANSFORMS.get(spec.transform, LinearStructure)()
