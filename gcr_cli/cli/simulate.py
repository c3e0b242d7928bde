from typing import Any

import click

from gcr_cli.cli import options


@click.command()
@options.inputs()
@options.seed
@click.option("--truth", type=click.Path(), metavar="FILE", help="Parameter values, in place of the fit's.")
@click.option("--replicates", type=int, metavar="N", help="Refit N data sets and summarise them.")
@click.option("--clusters", type=int, metavar="N", help="Resample the design to N clusters.")
@options.outputs
@options.workers
def simulate(
    spec: str | None,
    data: str | None,
    overrides: tuple[str, ...],
    form: str | None,
    targets: tuple[str, ...],
    **flags: Any,
) -> None:
    """Draw new responses, or check calibration and power.

    \b
    Examples:
      gcr simulate fit.json --seed 1 -o drawn.csv
      gcr simulate --truth truth.yaml --clusters 40 --replicates 500
    """
    from pathlib import Path

    from gcr_cli import api
    from gcr_cli.cli.invocation import Invocation

    call = Invocation(form, targets, rows=flags["replicates"] is None)
    call.inputs += [Path(flags["truth"])] if flags["truth"] else []
    call.finish(api.simulate(*call.open(spec, data, overrides), **flags))
