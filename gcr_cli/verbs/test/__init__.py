"""`gcr test`."""

from gcr_cli.verbs.test.run import test

__all__ = ["test"]
