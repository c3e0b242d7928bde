"""The verbs: each takes fitted models and returns a result document."""
