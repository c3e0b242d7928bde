from typing import Any

import click

from gcr_cli.cli import options


@click.command()
@options.inputs()
@click.option(
    "-o",
    "--output",
    default="report.html",
    show_default=True,
    type=options.FILE,
    metavar="FILE",
    help="The page.",
)
@click.option("--plots", type=click.Path(), metavar="DIR", help="Also write each figure there, as SVG and PNG.")
@click.option("--cv", is_flag=True, help="Add cross-validation scores.")
@options.folds
@options.seed
@options.workers
def report(spec: str | None, data: str | None, overrides: tuple[str, ...], output: str, **flags: Any) -> None:
    """Write a self-contained HTML report.

    \b
    Example:
      gcr report spec.yaml data.csv -o report.html --cv --plots figures
    """
    from gcr_cli import api, notices
    from gcr_cli.cli.invocation import Invocation, write_stdout

    call = Invocation()
    inputs = call.open(spec, data, overrides)
    call.protect(output)
    page = api.report(*inputs, output=None if output == "-" else output, **flags)
    if output == "-":
        write_stdout(page)
    else:
        notices.note(f"Wrote {output}.")
