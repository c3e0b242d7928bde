from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import gcr_cli
from gcr_cli.cli import options

if TYPE_CHECKING:
    from gcr_cli.cli.invocation import Invocation


@click.command()
@options.inputs()
@options.seed
@click.option("--truth", type=click.Path(), metavar="FILE", help="Parameter values, in place of the fit's.")
@click.option("--replicates", type=int, metavar="N", help="Refit N data sets and summarise them.")
@click.option("--clusters", type=int, metavar="N", help="Resize the design to N clusters, keeping its allocation.")
@click.option("--dropout", type=float, metavar="SHARE", help="Lose this share of clusters by the last visit.")
@options.cells
@options.level
@options.outputs
@options.workers
@options.invoked
def simulate(call: Invocation, **flags: Any) -> None:
    """Draw new responses, or check calibration and power.

    \b
    Examples:
      gcr simulate fit.json --seed 1 -o drawn.csv
      gcr simulate --truth truth.yaml --clusters 40 --replicates 500
      gcr simulate pilot.json --replicates 500 --by arm --at visit=V4 --dropout 0.2
    """
    call.inputs += [Path(flags["truth"])] if flags["truth"] else []
    call.finish(gcr_cli.simulate(*call.open(), **flags), rows=flags["replicates"] is None)
