"""YAML 1.2 by ruamel.yaml's safe loader, with names, codes and dates left as typed."""

import io
import re
import warnings
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import ScalarNode
from ruamel.yaml.representer import SafeRepresenter

from ssio_constraints.errors import ModelError
from ssio_model.tables.text import plain, quoted

_TAG = "tag:yaml.org,2002:"
# Text pasted from a web page has no-break spaces in its indentation and after its keys, where YAML needs plain ones.
_LINE_START = re.compile(r"^[ \u00a0-]*(?:[^\s:'\"#]+:[ \u00a0]+)?", re.MULTILINE)
_CODE = re.compile(r"[+-]?0[0-9box].*|.*_.*")  # such as 007 or 1_2. Where a number is needed, text is read as one.
_MOST_KEYS = 100_000  # merges of merges can stand for billions
_NEVER_WRAP = 1_000_000  # characters in a line


def _fault(node: Any, problem: str) -> MarkedYAMLError:
    return MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


class _Constructor(SafeConstructor):
    def flatten_mapping(self, node: Any) -> None:
        names = set()
        for key, _ in () if node.merge else node.value:  # a mapping that is merged into another comes here twice
            if not isinstance(key, ScalarNode):
                raise _fault(key, "a key must be a name. Put quotation marks around one that has brackets")
            if key.value in names:  # the library doesn't check beside `<<`
                raise _fault(key, f"the key {quoted(key.value)} is given twice")
            names.add(key.value)
            if key.tag != _TAG + "merge":
                key.tag = _TAG + "str"  # a column may be called 1.10, true or null
        super().flatten_mapping(node)
        if len(node.value) > _MOST_KEYS:
            raise _fault(node, f"this has more than the limit of {_MOST_KEYS:,} keys")

    def number_or_code(self, node: Any) -> Any:
        return node.value if _CODE.fullmatch(node.value) else SafeConstructor.yaml_constructors[node.tag](self, node)


for _kind in ("int", "float"):
    _Constructor.add_constructor(_TAG + _kind, _Constructor.number_or_code)
for _kind in ("timestamp", "value", "merge"):
    _Constructor.add_constructor(_TAG + _kind, SafeConstructor.construct_yaml_str)


def parse_yaml(text: str, source: str) -> Any:
    text = _LINE_START.sub(lambda start: start[0].replace("\u00a0", " "), text)
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    try:
        with warnings.catch_warnings(action="ignore"):
            documents = [document for document in yaml.load_all(text) if document is not None]
    except MarkedYAMLError as error:
        raise ModelError(_syntax_fault(error, text, source)) from error
    except (YAMLError, ValueError, KeyError, AssertionError) as error:  # the last two for `!!bool x` and `%YAML 1.3`
        raise ModelError(f"{source} is not YAML 1.2: {plain(' '.join(str(error).split()))}") from error
    if len(documents) > 1:
        raise ModelError(f"{source} has a second document after `---`. A model file holds one.")
    return documents[0] if documents else None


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


def is_bare_text(text: str) -> bool:
    """Whether YAML reads this as the same text without quotation marks."""
    return bool(re.fullmatch(r"[^\W\d][\w ./+-]*(?<! )", text)) and text.lower() not in ("true", "false", "null")


class _Representer(SafeRepresenter):
    def represent(self, data: Any) -> None:
        root = self.represent_data(data)
        root.flow_style = False
        self.serializer.serialize(root)

    def text(self, data: str) -> Any:
        return self.represent_scalar(_TAG + "str", data, style=None if is_bare_text(data) else '"')


_Representer.add_representer(str, _Representer.text)


def format_yaml(data: dict[str, Any]) -> str:
    """The keys stay in order, and a list or mapping of single values takes one line."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer = _Representer
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.width = _NEVER_WRAP
    yaml.indent(mapping=2, sequence=4, offset=2)
    stream = io.StringIO()
    yaml.dump(data, stream)
    return stream.getvalue()
