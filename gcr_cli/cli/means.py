from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import gcr_cli
from gcr_cli.cli import options

if TYPE_CHECKING:
    from gcr_cli.cli.invocation import Invocation


@click.command()
@options.inputs("FIT")
@options.cells
@options.choice("--scale", ["response", "link"], "The scale of the means and their differences.")
@options.choice("--versus", ["reference", "pairwise"], "Which levels are compared.")
@options.choice(
    "--adjust", ["holm", "simultaneous", "none"], "For several contrasts; simultaneous is Dunnett or Tukey."
)
@options.choice("--what", ["means", "contrasts"], "The list that CSV holds.")
@options.level
@options.outputs
@options.workers
@options.invoked
def means(call: Invocation, **flags: Any) -> None:
    """Give adjusted means by group, and their differences or ratios.

    \b
    Examples:
      gcr fit | gcr means --by arm --by visit
      gcr means fit.json --by arm --at time=0,6,12 --contrast ratio
      gcr means fit.json --by arm --by visit --change-from visit=Baseline
      gcr means fit.json --by arm --at visit=V4 --null 2 --alternative less
      gcr means fit.json --by arm --weights equal --what contrasts -o table.csv
    """
    call.finish(gcr_cli.means(*call.open(), **flags))
