import click


@click.command()
def schema() -> None:
    """Print the JSON Schema of specs, for editors.

    \b
    Example:
      gcr schema > gcr.schema.json
    """
    import json

    from gcr_cli.cli.invocation import write_stdout
    from gcr_cli.estimators.registry import spec_schema

    write_stdout(json.dumps(spec_schema(), indent=2) + "\n")
