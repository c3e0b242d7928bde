from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import gcr_cli
from gcr_cli.cli import options

if TYPE_CHECKING:
    from gcr_cli.cli.invocation import Invocation


@click.command()
@options.inputs()
@click.option("--subgroup", multiple=True, metavar="NAME", help="A name in `pairs`, a pair expression, or same_COLUMN.")
@click.option("--by", metavar="PAIR_EXPR", help="Split pairs by its values, or by bins of them.")
@click.option("--bins", type=int, default=6, show_default=True, help="Bins for an expression with many values.")
@click.option("--within", metavar="COL", help="Form pairs inside COL, to test dependence across clusters.")
@click.option("--influence", is_flag=True, help="List the clusters that move the estimates most.")
@options.fit_seed
@options.outputs
@options.workers
@options.invoked
def diagnose(call: Invocation, **flags: Any) -> None:
    """Find the correlation that a model leaves unexplained.

    With no flag, it scans the likely subgroups and suggests a line for the spec.

    \b
    Examples:
      gcr diagnose --subgroup same_community
      gcr fit | gcr diagnose --by "lag(time)"
    """
    call.finish(gcr_cli.diagnose(*call.open(), **flags))
