"""The methods of degrees of freedom, by the name that a saved fit gives as its `df_method`."""

from gcr_cli.inference.cr2 import Hotelling
from gcr_cli.inference.kenward_roger import KenwardRoger
from gcr_cli.inference.reference import Reference
from gcr_cli.inference.satterthwaite import Satterthwaite

REFERENCES: dict[str, type[Reference]] = {method.name: method for method in (Satterthwaite, KenwardRoger, Hotelling)}
