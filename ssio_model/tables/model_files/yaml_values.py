"""YAML 1.2's core schema, built from the parser's events.

No constructor runs, so no tag can name a class, and each limit is checked before the file is read any further.
"""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, ScalarNode, SequenceNode
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.representer import SafeRepresenter

from ssio_constraints.errors import ModelError
from ssio_model.tables.refusals import together
from ssio_model.tables.text import plain, quoted

MOST_ALIASES = 1_000
MOST_ALIASED_VALUES = 100_000  # that the aliases stand for, in all

_CORE_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}
# Text pasted from a web page has no-break spaces in its indentation and after its keys, where YAML needs plain ones.
_LINE_START = re.compile(r"^[ \u00a0-]*(?:[^\s:'\"#]+:[ \u00a0]+)?", re.MULTILINE)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_INTEGER = re.compile(r"[+-]?(?:0|[1-9][0-9]{0,300})")
# A leading zero marks a code such as 007, which stays as typed. Where a number is needed, text is read as one.
_FLOAT = re.compile(r"[+-]?(?:\.[0-9]+|(?:0|[1-9][0-9]*)(?:\.[0-9]*)?)(?:[eE][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[+-]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)")
_NEVER_WRAP = 1_000_000  # characters in a line


def parse_yaml(text: str, source: str, most_nesting: int) -> Any:
    text = _LINE_START.sub(lambda start: start[0].replace("\u00a0", " "), text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _Builder(YAML(typ="safe", pure=True).parse(text), source, most_nesting).document()
    except MarkedYAMLError as error:
        raise ModelError(_syntax_fault(error, text, source)) from error
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ModelError(f"{source}, line {line}: a model file can't hold control characters.") from error
    except (YAMLError, ValueError, OverflowError, AssertionError) as error:  # the last is for `%YAML 1.3`
        raise ModelError(f"{source} is not YAML 1.2: {plain(error)}") from error


class _Representer(SafeRepresenter):
    """Keeps the keys in order, and puts a list or mapping of single values on one line."""

    def represent_data(self, data: Any) -> Any:
        if isinstance(data, str):
            return ScalarNode("tag:yaml.org,2002:str", data, style=None if is_bare_text(data) else '"')
        if isinstance(data, list):
            items = [self.represent_data(item) for item in data]
            return SequenceNode("tag:yaml.org,2002:seq", items, flow_style=_are_single(data))
        if isinstance(data, dict):
            return self.mapping(data, one_line=_are_single(data.values()))
        if isinstance(data, float):
            text = repr(data).replace("inf", ".inf")
            return ScalarNode("tag:yaml.org,2002:float", text if "." in text else text.replace("e", ".0e"))
        return super().represent_data(data)

    def mapping(self, data: dict[str, Any], *, one_line: bool) -> Any:
        pairs = [(self.represent_data(key), self.represent_data(value)) for key, value in data.items()]
        return MappingNode("tag:yaml.org,2002:map", pairs, flow_style=one_line)


def is_bare_text(text: str) -> bool:
    """Whether YAML reads this as the same text without quotation marks."""
    return bool(re.fullmatch(r"[^\W\d][\w ./+-]*(?<! )", text)) and _scalar(text) == text


def _are_single(values: Iterable[Any]) -> bool:
    return not any(isinstance(value, dict | list) for value in values)


def format_yaml(data: dict[str, Any]) -> str:
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer = _Representer
    yaml.width = _NEVER_WRAP
    yaml.indent(mapping=2, sequence=4, offset=2)
    stream = io.StringIO()
    yaml.serialize(yaml.representer.mapping(data, one_line=False), stream)
    return stream.getvalue()


def _syntax_fault(error: MarkedYAMLError, text: str, source: str) -> str:
    mark = error.problem_mark or error.context_mark
    line = "".join(text.split("\n")[mark.line : mark.line + 1])
    message = f"{source}, line {mark.line + 1}, column {mark.column + 1}: {plain(error.problem or error.context)}"
    if error.context and error.context_mark and error.context_mark.line != mark.line:
        message += f", {error.context} from line {error.context_mark.line + 1}"
    if "\t" in line:
        return f"{message}. YAML needs spaces in place of tabs."
    if "escape" in message or "hex" in message:
        return f"{message}. Put a path with backslashes in single quotation marks."
    if "`" in line or "mapping values" in message:
        return f"{message}. Check the indentation, and put quotation marks around text with `: ` or a backtick."
    return f"{message}."


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS and text in (text.lower(), text.upper(), text.title()):
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return float(text) if _FLOAT.fullmatch(text) else text


class _Builder:
    def __init__(self, stream: Iterator[Any], source: str, most_nesting: int) -> None:
        self._stream = stream
        self._source = source
        self._most_nesting = most_nesting
        self._anchors: dict[str, Any] = {}
        self._aliases = self._aliased_values = 0
        self._duplicates: list[str] = []

    def document(self) -> Any:
        value = None
        for event in self._stream:
            if isinstance(event, events.DocumentStartEvent):
                following = self._value(next(self._stream), 0)
                if value is not None and following is not None:
                    raise self._fault(event, "a second document starts here. A model file holds one.")
                value = value if following is None else following
        if self._duplicates:
            raise together(self._duplicates, len(self._duplicates))
        return value

    def _value(self, event: Any, depth: int) -> Any:
        self._check_depth(event, depth)
        if isinstance(event, events.AliasEvent):
            return self._alias(event, depth)
        tag = None if event.tag is None else str(event.tag)
        if tag is not None and tag not in _CORE_TAGS:
            raise self._fault(event, f"the tag {quoted(tag)} is not allowed. A model file holds plain data.")
        value: Any
        if isinstance(event, events.MappingStartEvent):
            value = self._mapping(depth)
        elif isinstance(event, events.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._until(events.SequenceEndEvent)]
        else:
            is_text = tag.endswith(":str") if tag else event.style is not None
            value = self._text(event) if is_text else _scalar(event.value)
        if event.anchor is not None:
            self._anchors[event.anchor] = value
        return value

    def _text(self, event: Any) -> str:
        return str(event.value).encode("utf-16", "surrogatepass").decode("utf-16")  # joins JSON's escaped pairs

    def _until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self._stream), end):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for event in self._until(events.MappingEndEvent):
            key = self._key(event, depth)
            value = self._value(next(self._stream), depth + 1)
            if key in lines:
                fault = self._fault(event, f"the key {quoted(key)} is given twice, first on line {lines[key]}.")
                self._duplicates.append(str(fault))
            lines.setdefault(key, event.start_mark.line + 1)
            if key != "<<" or event.style is not None:
                own[key] = value
                continue
            for other in value if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise self._fault(event, "`<<` needs keys with values to merge in.")
                merged = other | merged
        return merged | own

    def _key(self, event: Any, depth: int) -> str:
        """As typed: a column may be called 1.10, true or null."""
        value = self._value(event, depth + 1)
        if isinstance(value, dict | list):
            raise self._fault(event, "a key must be a name. Put quotation marks around one that has brackets.")
        return self._text(event) if isinstance(event, events.ScalarEvent) else str(value)

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self._anchors:
            raise self._fault(event, f"the alias *{plain(event.anchor)} has no finished anchor above it.")
        self._aliases += 1
        if self._aliases > MOST_ALIASES:
            raise self._fault(event, f"there are more than the limit of {MOST_ALIASES:,} aliases.")
        return self._copy(self._anchors[event.anchor], event, depth)

    def _copy(self, value: Any, event: Any, depth: int) -> Any:
        self._check_depth(event, depth)
        self._aliased_values += 1
        if self._aliased_values > MOST_ALIASED_VALUES:
            raise self._fault(event, f"the aliases stand for more than the limit of {MOST_ALIASED_VALUES:,} values.")
        if isinstance(value, dict):
            return {key: self._copy(item, event, depth + 1) for key, item in value.items()}
        return [self._copy(item, event, depth + 1) for item in value] if isinstance(value, list) else value

    def _check_depth(self, event: Any, depth: int) -> None:
        if depth > self._most_nesting:
            raise self._fault(event, f"this is nested deeper than the limit of {self._most_nesting} levels.")

    def _fault(self, event: Any, cause: str) -> ModelError:
        return ModelError(f"{self._source}, line {event.start_mark.line + 1}: {cause}")
