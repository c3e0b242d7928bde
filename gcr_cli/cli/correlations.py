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
    "--by", multiple=True, metavar="PAIR_EXPR", help="A row for each value; the first is compared. Repeatable."
)
@click.option("--at", multiple=True, metavar="NAME=V1,V2", help="Set a distance or another pair covariate. Repeatable.")
@options.choice("--versus", ["reference", "pairwise"], "Which kinds of pair are compared.")
@options.choice("--what", ["correlations", "contrasts"], "The list that CSV holds.")
@options.level
@options.outputs
@options.workers
@options.invoked
def correlations(call: Invocation, **flags: Any) -> None:
    """Give fitted correlations by kind of pair or distance, and their differences.

    \b
    Examples:
      gcr fit | gcr correlations
      gcr correlations fit.json --by "same(mother)"
      gcr correlations fit.json --at "distance(x, y)=0,100,500"
      gcr correlations fit.json --by arm --by "lag(week)" --what contrasts -o table.csv
    """
    call.finish(gcr_cli.correlations(*call.open(), **flags))
