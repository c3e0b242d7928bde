import click

from gcr_cli.cli import options


@click.command()
@click.argument("name", required=False)
@click.argument("folder", default=".", type=click.Path())
@options.outputs
def example(name: str | None, folder: str, form: str | None, targets: tuple[str, ...]) -> None:
    """List the bundled examples, or write one as spec.yaml and data.csv.

    \b
    Examples:
      gcr example
      gcr example prenatal demo
    """
    from gcr_cli import api, notices
    from gcr_cli.cli.invocation import Invocation

    result = api.example(name, folder)
    if name:
        notices.note(f"Wrote {result.files[0]} and {result.files[1]}. Next: gcr fit {result.files[0]}")
    if not name or form or targets:
        Invocation(form, targets).finish(result)
