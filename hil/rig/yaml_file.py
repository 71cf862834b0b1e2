"""Read a YAML file into settings, with errors that give the line and the key.

Scalars stay text until a field parses them, so YAML never guesses: 010 is not octal, 1:30 is not
sexagesimal, and a serial number keeps its zeros.
"""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from drivers.support.errors import InputError
from drivers.support.files import read_text

MAX_BYTES = 256 << 10
MAX_DEPTH = 32
MAX_ALIASES = 200
MAX_VALUES = 50_000
Model = TypeVar("Model", bound=BaseModel)
Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Document:
    name: str
    text: str
    content: dict[str, Any]
    lines: dict[Key, int]

    def where(self, *key: str | int) -> str:
        """The file, the line of the key or of its nearest parent, and the key."""
        line = next(
            (self.lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self.lines), 0
        )
        dotted = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
        return self.name + (f", line {line}" if line else "") + (f": {dotted[1:]}" if key else "")

    def parse(self, model: type[Model]) -> Model:
        try:
            return model.model_validate(self.content)
        except ValidationError as error:
            # A misspelt key also leaves one missing, and the misspelling is the cause.
            first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
            raise InputError(f"{self.where(*first['loc'])}: {_explain(first, model)}") from error


def read_document(path: Path) -> Document:
    return parse_document(read_text(path, MAX_BYTES), str(path))


def parse_document(text: str, name: str) -> Document:
    plain = re.sub("[\u00a0\u2007\u202f]", " ", text).replace("\u200b", "")
    if not re.search(r"^ +[^\s#]", plain, re.MULTILINE):
        plain = plain.replace("\t", "  ")  # indented with tabs throughout, so unambiguous
    plain = re.sub(r"(?<=\S)[ \t]+", lambda gap: gap[0].replace("\t", " "), plain)
    plain = re.sub(r"^[ \t]+(?=#|$)", "", plain, flags=re.MULTILINE)
    builder = _Builder(name)
    try:
        _require_modest(plain, name)
        nodes = [node for node in yaml.compose_all(plain, yaml.BaseLoader) if node.value]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        hint = " Indent with spaces only." if "\\t" in str(error.problem) else ""
        raise InputError(
            f"{name}, line {mark.line + 1 if mark else 1}: {error.problem}.{hint}"
        ) from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{name}: is not YAML: {str(error).splitlines()[0]}") from error
    if len(nodes) != 1 or not isinstance(nodes[0], yaml.MappingNode):
        raise InputError(f"{name}: must hold one YAML document of `key: value` lines")
    return Document(name, text, builder.build(nodes[0], ()), builder.lines)


def _require_modest(text: str, name: str) -> None:
    """Checked on the event stream, before anything recursive runs."""
    depth = aliases = 0
    for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        if depth > MAX_DEPTH or aliases > MAX_ALIASES or count > 2 * MAX_VALUES:
            raise _over_limit(name, event.start_mark.line + 1 if event.start_mark else 1)


def _over_limit(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: over the limit of {MAX_DEPTH} levels of nesting, {MAX_ALIASES} "
        f"aliases or {MAX_VALUES:,} values"
    )


class _Builder:
    def __init__(self, name: str) -> None:
        self.lines: dict[Key, int] = {}
        self._name = name
        self._values = 0

    def build(self, node: yaml.Node, key: Key, depth: int = 0) -> Any:
        self._values += 1
        if depth > MAX_DEPTH or self._values > MAX_VALUES:  # aliases can multiply or loop
            raise _over_limit(self._name, node.start_mark.line + 1)
        self.lines.setdefault(key, node.start_mark.line + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*key, n), depth + 1) for n, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key, depth + 1)
        if getattr(node, "style", None):
            return node.value
        if node.value in ("", "~", "null", "Null", "NULL"):
            return None
        return re.sub(r"^[“„‘](.*)[”“’]$", r"\1", node.value)

    def _mapping(self, node: yaml.MappingNode, key: Key, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name_node, value_node in node.value:
            name, line = name_node.value, name_node.start_mark.line + 1
            if not isinstance(name, str):
                raise InputError(f"{self._name}, line {line}: a key must be a plain word")
            if name in own:
                first = self.lines[(*key, name)]
                raise InputError(
                    f"{self._name}, line {line}: duplicate key {name!r}, first on line {first}"
                )
            self.lines[(*key, name)] = line
            value = self.build(value_node, (*key, name), depth)
            if name != "<<":
                own[name] = value
                continue
            for parent in reversed(value) if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise InputError(f"{self._name}, line {line}: only mappings can be merged")
                merged |= parent
        # A key left empty is as good as left out.
        return {name: value for name, value in (merged | own).items() if value is not None}


def _explain(error: ErrorDetails, model: type[BaseModel]) -> str:
    kind, message = error["type"], error["msg"].removeprefix("Value error, ")
    if kind == "extra_forbidden":
        known = _known_keys(model, error["loc"][:-1])
        near = difflib.get_close_matches(str(error["loc"][-1]).lower(), known, 1, 0.5)
        return (
            f"unknown key. Did you mean {near[0]}?"
            if near
            else f"unknown key. Known: {', '.join(known)}"
        )
    if kind == "missing" and error["loc"] == ("calibration",):
        return "is missing. Name a table, or write `calibration: none` to run uncalibrated"
    if kind == "missing":
        return "is missing"
    if kind in ("model_type", "dict_type"):
        return "must be a section of `key: value` lines"
    if kind == "tuple_type":
        return "must be a list in brackets, such as [1, 2]"
    if kind in ("too_long", "too_short"):
        end, limit = ("most", "max_length") if kind == "too_long" else ("least", "min_length")
        count = error["ctx"][limit]
        return f"must list at {end} {count} {'entry' if count == 1 else 'entries'}"
    if kind == "string_pattern_mismatch":
        return f"{str(error['input'])[:40]!r} is empty, too long, or has characters that do not fit"
    if kind != "value_error" and isinstance(error["input"], str | int | float):
        message += f", not {str(error['input'])[:40]}"
    return re.sub(r"^(Input|String) should", "must", message)


def _known_keys(model: type[BaseModel], key: Key) -> list[str]:
    for part in key:
        if part in model.model_fields:
            model = next(_models_in(model.model_fields[str(part)].annotation), model)
    return list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
