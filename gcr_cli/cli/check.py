from typing import Any

import click

from gcr_cli.cli import options


@click.command()
@options.inputs()
@options.outputs
def check(
    spec: str | None,
    data: str | None,
    overrides: tuple[str, ...],
    form: str | None,
    targets: tuple[str, ...],
    **flags: Any,
) -> None:
    """Show how the data are read and the terms, without fitting.

    \b
    Example:
      gcr check spec.yaml export.xlsx
    """
    from gcr_cli import api
    from gcr_cli.cli.invocation import Invocation

    call = Invocation(form, targets)
    call.finish(api.check(*call.open(spec, data, overrides), **flags))
