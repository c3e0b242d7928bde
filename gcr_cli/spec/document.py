"""YAML to plain text, lists and mappings, with the line of every key.

Every scalar stays text, so that `no`, `007` and `1.10` mean what they say, and no tag is obeyed.
"""

import contextlib
import json
import re
from typing import Any

import yaml

from gcr_cli import limits
from gcr_cli.errors import InputError
from gcr_cli.spec.expression import straighten

Lines = dict[tuple[str, ...], int]
_CURLY_SCALAR = re.compile("[\u201c\u201d\u2018\u2019](.*)[\u201c\u201d\u2018\u2019]")


def spec_line(key: str, value: str) -> str:
    """The line that sets a key, with quotes where YAML would misread the value."""
    line = f"{key}: {value}"
    with contextlib.suppress(InputError):
        if parse_yaml(line, "the line")[0] == {key: value}:
            return line
    return f"{key}: {json.dumps(value, ensure_ascii=False)}"


def parse_yaml(text: str, title: str) -> tuple[Any, Lines]:
    step = min(map(len, re.findall(r"(?m)^ +(?=\w)", text)), default=2)  # a tab is one step of the file's indentation
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(min(step, 8)), text.replace("\u00a0", " "))
    text = text.replace("\t", " ")
    try:
        _check_size(text, title)
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{title}{f', line {mark.line + 1}' if mark else ''}: not valid YAML "
            f"({getattr(error, 'problem', None) or 'it holds a control character'}).",
            "Check the indentation, write `key: value` with a space, and put quotes around a value that holds ': ' or "
            "starts with a symbol.",
        ) from None
    lines: Lines = {}
    visited = 0

    def convert(node: yaml.Node, path: tuple[str, ...], depth: int) -> Any:
        nonlocal visited
        visited += 1
        remedy = "Write the values out without aliases."
        limits.enforce(visited, limits.YAML_VALUES, f"Values in {title}", remedy)
        limits.enforce(depth, limits.YAML_DEPTH, f"Nesting in {title}", remedy)
        if isinstance(node, yaml.ScalarNode):
            curly = _CURLY_SCALAR.fullmatch(node.value) if node.style is None else None
            return curly[1] if curly and straighten(node.value) == f'"{curly[1]}"' else node.value
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, path, depth + 1) for item in node.value]
        mapping = {}
        for key_node, value in node.value:
            key, line = convert(key_node, path, depth + 1), key_node.start_mark.line + 1
            if not isinstance(key, str):
                raise InputError(f"{title}, line {line}: a key must be plain text.")
            if key in mapping:
                raise InputError(
                    f"{title}, line {line}: the key '{key}' is duplicated (first on line {lines[*path, key]}).",
                    "Remove one.",
                )
            lines[(*path, key)] = line
            mapping[key] = convert(value, (*path, key), depth + 1)
        return mapping

    return (None if root is None else convert(root, (), 0)), lines


def _check_size(text: str, title: str) -> None:
    """Walk the events first: building the nodes recurses."""
    depth = aliases = 0
    for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        limits.enforce(count, limits.YAML_VALUES, f"Values in {title}", "Keep data out of the spec.")
        limits.enforce(depth, limits.YAML_DEPTH, f"Nesting in {title}", "A spec needs three levels at most.")
        limits.enforce(aliases, limits.YAML_ALIASES, f"Aliases in {title}", "Write the values out.")
        if getattr(event, "tag", None) and event.start_mark:
            raise InputError(
                f"{title}, line {event.start_mark.line + 1}: YAML takes a leading ! for a tag, and a spec has none.",
                "For a negation, write `not`.",
            )
