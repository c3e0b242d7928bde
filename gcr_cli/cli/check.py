from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import gcr_cli
from gcr_cli.cli import options

if TYPE_CHECKING:
    from gcr_cli.cli.invocation import Invocation


@click.command()
@options.inputs()
@options.outputs
@options.invoked
def check(call: Invocation, **flags: Any) -> None:
    """Show how the data are read and the terms, without fitting.

    \b
    Example:
      gcr check spec.yaml export.xlsx
    """
    call.finish(gcr_cli.check(*call.open(), **flags))
