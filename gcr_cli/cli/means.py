from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import gcr_cli
from gcr_cli.cli import options

if TYPE_CHECKING:
    from gcr_cli.cli.invocation import Invocation


@click.command()
@options.inputs("FIT")
@click.option(
    "--by", multiple=True, metavar="COL", help="A mean for each level; the first COL is compared. Repeatable."
)
@click.option("--at", multiple=True, metavar="COL=V1,V2", help="Set COL to these values. Repeatable.")
@options.choice("--weights", ["standardised", "equal", "proportional"], "How to average: equal gives LS-means.")
@options.choice("--scale", ["response", "link"], "The scale of the means and their differences.")
@options.choice("--contrast", ["difference", "ratio", "odds-ratio"], "How two means are compared.")
@options.choice("--versus", ["reference", "pairwise"], "Which levels are compared.")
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
      gcr means fit.json --by arm --weights equal --what contrasts -o table.csv
    """
    call.finish(gcr_cli.means(*call.open(), **flags))
