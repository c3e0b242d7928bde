from typing import Any

import click

from gcr_cli.cli import options


@click.command()
@click.argument("specs", metavar="SPEC SPEC ...", nargs=-1, required=True, type=options.FILE)
@click.option("--data", type=options.FILE, help="The data for all specs; by default the file that they name.")
@options.overrides
@options.seed
@options.outputs
@options.workers
def compare(
    specs: tuple[str, ...],
    data: str | None,
    overrides: tuple[str, ...],
    form: str | None,
    targets: tuple[str, ...],
    **flags: Any,
) -> None:
    """Compare models on the same rows.

    \b
    Example:
      gcr compare small.yaml large.yaml --data data.csv
    """
    from gcr_cli import api
    from gcr_cli.cli.invocation import Invocation

    call = Invocation(form, targets)
    givens = [call.spec(name, overrides) for name in specs]
    located = call.data(givens[0], data)
    call.protect()
    call.finish(api.compare(givens, located if data else None, **flags))
