from typing import Any

import click

from gcr_cli.cli import options


@click.command()
@options.inputs()
@click.option("--exponentiate", is_flag=True, help="Give odds and rate ratios.")
@options.seed
@options.outputs
@options.workers
def fit(
    spec: str | None,
    data: str | None,
    overrides: tuple[str, ...],
    form: str | None,
    targets: tuple[str, ...],
    **flags: Any,
) -> None:
    """Fit a model.

    \b
    Examples:
      gcr fit spec.yaml data.csv
      gcr fit --set std_errors=jackknife --exponentiate -o fit.json
    """
    from gcr_cli import api
    from gcr_cli.cli.invocation import Invocation

    call = Invocation(form, targets)
    call.finish(api.fit(*call.open(spec, data, overrides), **flags))
