from typing import Any

import click

from gcr_cli.cli import options


@click.command()
@options.inputs("FIT")
@click.option("--term", multiple=True, metavar="TERM", help="A term, part/term, or a whole part. Repeatable.")
@click.option("--constraint", multiple=True, metavar="EQUATION", help="A linear equation in parameters. Repeatable.")
@options.outputs
@options.workers
def test(
    spec: str | None,
    data: str | None,
    overrides: tuple[str, ...],
    form: str | None,
    targets: tuple[str, ...],
    **flags: Any,
) -> None:
    """Test terms and linear constraints; by default, every term.

    \b
    Examples:
      gcr test fit.json --term momEd --term correlation/same_mother
      gcr test fit.json --constraint "indig[T.NoSpa] = indig[T.Spanish]"
    """
    from gcr_cli import api, notices
    from gcr_cli.cli.invocation import Invocation

    call = Invocation(form, targets)
    given = call.spec(spec, overrides)
    located = None if given.estimates and data is None else call.data(given, data)
    if located is None:
        notices.note(f"Using the fit from {given.spec.title}.")
    call.protect()
    call.finish(api.test(given, located, **flags))
