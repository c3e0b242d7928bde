"""The estimators, behind the one protocol in `model`."""
