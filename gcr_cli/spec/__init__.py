"""YAML to a frozen Spec, and the allow-listed expression language."""
