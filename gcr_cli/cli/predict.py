from typing import Any

import click

from gcr_cli.cli import options


@click.command()
@options.inputs("FIT")
@click.option(
    "--what",
    type=click.Choice(["mean", "conditional", "pairs", "effects"]),
    default="mean",
    help="By default, means.",
)
@options.outputs
@options.workers
def predict(
    spec: str | None,
    data: str | None,
    overrides: tuple[str, ...],
    form: str | None,
    targets: tuple[str, ...],
    **flags: Any,
) -> None:
    """Predict from a fit, on its own data or on new rows.

    \b
    Examples:
      gcr predict fit.json new.csv -o predictions.csv
      gcr predict fit.json --what effects --format table
    """
    from gcr_cli import api
    from gcr_cli.cli.invocation import Invocation

    call = Invocation(form, targets, rows=True)
    call.finish(api.predict(*call.open(spec, data, overrides), **flags))
