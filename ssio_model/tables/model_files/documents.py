"""Model files: YAML 1.2 or JSON, to and from plain dicts, lists, text and numbers."""

import json
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.disk.input_files import find_input, read_utf8
from ssio_model.tables.disk.output_files import atomic_output
from ssio_model.tables.text import plain, quoted

MOST_DOCUMENT_BYTES = 10_000_000
MOST_NESTING = 50
MOST_ALIASED_VALUES = 100_000  # at one depth; a few aliases of aliases can stand for billions
_COMMENTS = ("//", "/*")


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    found = find_input(path, MOST_DOCUMENT_BYTES)
    source = plain(found.name)
    if found.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet"):
        raise ModelError(f"{source} is a table, not a model file. `ssio init {source}` writes a model for it.")
    document = _parse(read_utf8(found).decode(), source)
    if document is None:
        raise ModelError(f"{source} is empty. `ssio init` writes a model file to start from.")
    if not isinstance(document, dict):
        raise ModelError(f"{source} must hold keys with values, such as `experiments: candidates.csv`.")
    return document


def _parse(text: str, source: str) -> Any:
    if text.lstrip().startswith(_COMMENTS):  # not YAML either, and JSON's message names the cause
        return parse_json(text, source)
    if text.lstrip().startswith("{"):
        try:
            return parse_json(text, source)  # much quicker, and it allows tabs
        except ModelError as error:
            if "is nested" in str(error):
                raise
    from ssio_model.tables.model_files.yaml_values import parse_yaml

    return _within_limits(parse_yaml, text, source)


def parse_json(text: str, source: str) -> Any:
    return _within_limits(_json_value, text, source)


def _within_limits(parse: Callable[[str, str], Any], text: str, source: str) -> Any:
    too_deep = ModelError(f"{source} is nested deeper than the limit of {MOST_NESTING} levels.")
    try:
        value = parse(text, source)
    except RecursionError as error:
        raise too_deep from error
    level = [value]
    for _ in range(MOST_NESTING + 1):
        parents = [parent for parent in level if isinstance(parent, dict | list | tuple)]
        if sum(map(len, parents)) > len(text) + MOST_ALIASED_VALUES:
            raise ModelError(
                f"The aliases of {source} stand for more than the limit of {MOST_ALIASED_VALUES:,} values."
            )
        level = [child for parent in parents for child in (parent.values() if isinstance(parent, dict) else parent)]
    if level:
        raise too_deep
    if "\\ud" in text.lower() and re.search("[\ud800-\udfff]", json.dumps(value, ensure_ascii=False, default=str)):
        raise ModelError(f"{source} has a \\u escape for half a character. Type the character itself.")
    return value


def _json_value(text: str, source: str) -> Any:
    def without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            repeated = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]
            raise ModelError(f"{source}: the key {listed(map(quoted, repeated))} is given twice.")
        return mapping

    try:
        return json.loads(text, object_pairs_hook=without_duplicates)
    except json.JSONDecodeError as error:
        raise ModelError(f"{source}, line {error.lineno}, column {error.colno}: {_json_fault(error)}.") from error
    except ValueError as error:
        raise ModelError(f"{source} holds a number that is too long.") from error


def _json_fault(error: json.JSONDecodeError) -> str:
    before = error.doc[: error.pos].rstrip()
    after = error.doc[error.pos :]
    if not before and not after:
        return "the file is empty"
    if after.startswith(_COMMENTS):
        return "JSON allows no comments. Delete this one"
    if re.match(r",\s*[]}]", before[-1:] + after) or re.match(r",\s*[]}]", after):  # Python 3.13 points at the comma
        return "JSON allows no comma after the last item. Delete it"
    return error.msg


def write_document(path: str | os.PathLike[str], data: Mapping[str, Any]) -> None:
    """As JSON if the name ends in .json, otherwise as YAML."""
    if Path(path).suffix.lower() == ".json":
        text = json.dumps(_plain_values(data, for_json=True), indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    else:
        from ssio_model.tables.model_files.yaml_values import format_yaml

        text = format_yaml(_plain_values(data, for_json=False))
    encoded = text.encode()
    if len(encoded) > MOST_DOCUMENT_BYTES:
        raise ModelError(
            f"{plain(Path(path).name)} would be past the limit of {MOST_DOCUMENT_BYTES:,} bytes for a model file. "
            "Save the table in a file of its own, and give the model its path."
        )
    with atomic_output(path) as temporary:
        temporary.write_bytes(encoded)


def _plain_values(value: Any, *, for_json: bool) -> Any:
    """Fresh containers, so that YAML needs no aliases, holding nothing that YAML would need a tag for."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain_values(item, for_json=for_json) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_values(item, for_json=for_json) for item in value]
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, float) and math.isinf(value) and for_json:
        return str(value)
    return value if value is None or isinstance(value, int | float) else str(value)
