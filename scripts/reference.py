"""Writes docs/settings.md, docs/api.md and docs/thresholds.md from the code.

A key's meaning is the string on the line after its field, and a section's is its class docstring. The strings are read
from the source, so that importing drspark does not pay for them. In any docstring, docs/NAME.md becomes a link.
"""

import ast
import inspect
import json
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from math import inf, isinf
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import BaseModel
from pydantic.fields import FieldInfo

import drspark
from drspark.settings.calendar import Day, Holidays, Timezone
from drspark.settings.inputs import EventsInput, Input, Inputs
from drspark.settings.paths import StudyPath
from drspark.settings.rules import PRESETS, Definition
from drspark.settings.study import Study
from scripts import thresholds

DOCS = Path(__file__).resolve().parents[1] / "docs"
WIDTH = 120
NOTICE = "<!-- Written by scripts/reference from the docstrings in {}. Edit those, and run it again. -->"

SETTINGS_INTRODUCTION = """\
A study is a TOML file that names your inputs and says how to measure them. This page lists every key that it may have,
and the [glossary](glossary.md) defines the terms. A key that you leave out has its default, so this is a whole study:

```toml
timezone = "America/Los_Angeles"

[inputs]
readings.path = "readings.csv"
weather.path = "weather.csv"
meters.path = "meters.csv"
events.path = "events.csv"
participation.path = "participation.csv"
```

- A relative path starts from the study file's folder.
- A share is a fraction: 0.2 is 20%.
- Where the default is "not set", the meaning says what happens without the key.
- A key that is not on this page is an error."""

API_INTRODUCTION = """\
These names are the whole public API. Every submodule of `drspark` is private. This example measures a study without
Java, reads one table and exports another:

```python
import drspark
from drspark.settings.inputs import EventsInput

results = drspark.run("study.toml", engine="embedded")
impacts = results.to_pandas("event_impacts")
print(impacts[["event_id", "stratum", "savings_kwh"]])

# Later, without measuring again:
drspark.open_results("study.toml", engine="embedded").export("hourly_impacts", "hourly.csv")
```

`fit_towt`, `tariff_baseline` and `calibrated_counterfactual` work on pandas objects, and need no study and no Spark.
[Coming from OpenDSM](opendsm.md) has examples."""

Model = type[BaseModel]

# The singular and the plural. The first four take less, or more, than their Python types say.
NOUNS: list[tuple[object, str, str]] = [
    (StudyPath, "path", "paths"),
    (Timezone, "IANA time zone", "IANA time zones"),
    (Day, "date", "dates"),
    (Holidays, "text, or list of dates", ""),
    (str, "text", "texts"),
    (int, "whole number", "whole numbers"),
    (float, "number", "numbers"),
    (bool, "`true` or `false`", ""),
]


def linked(text: str) -> str:
    return re.sub(r"docs/(\w+\.md)", r"[\1](\1)", text)


def one_line(text: str) -> str:
    return linked(" ".join(text.split()))


def wrapped(text: str) -> str:
    return textwrap.fill(one_line(text), WIDTH, break_long_words=False, break_on_hyphens=False)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def listed(words: Sequence[str], last: str) -> str:
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else words[0]


def definition_of(thing: Any) -> Any:
    """The syntax tree of a class or function."""
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


@cache
def attribute_docstrings(model: Model) -> dict[str, str]:
    return {
        ast.unparse(field.target): str(after.value.value)
        for field, after in pairwise(definition_of(model).body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
    }


def declarer(model: Model, key: str) -> Model:
    return next(base for base in model.__mro__ if key in inspect.get_annotations(base))


def meaning(model: Model, key: str) -> str:
    owner = declarer(model, key)
    if not (text := one_line(attribute_docstrings(owner).get(key, ""))):
        raise ValueError(f"{owner.__name__}.{key} has no meaning. Put a docstring on the line after the field.")
    return text


def description(model: Model) -> list[str]:
    if not model.__doc__:
        raise ValueError(f"The section {model.__name__} has no meaning. Give its class a docstring.")
    return [wrapped(paragraph) for paragraph in inspect.cleandoc(model.__doc__).split("\n\n")]


def as_toml(value: object) -> str:
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {as_toml(each)}' for key, each in value.items())} }}" if value else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return repr(value).replace("e-0", "e-") if isinstance(value, float) else json.dumps(value)


def is_model(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def limits_of(notes: Iterable[object]) -> dict[str, float]:
    """The bounds and lengths among an annotation's metadata, by pydantic's names for them."""
    constraints = [each for note in notes if isinstance(note, FieldInfo) for each in note.metadata]
    names = ("ge", "gt", "le", "lt", "min_length", "max_length")
    return {name: getattr(each, name) for each in constraints for name in names if hasattr(each, name)}


def range_in_words(limits: dict[str, float]) -> str:
    if "ge" in limits and "le" in limits:
        return f" from {limits['ge']:g} to {limits['le']:g}"
    phrases = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
    bounds = [f"{words} {as_toml(limits[name])}" for name, words in phrases.items() if not isinf(limits.get(name, inf))]
    return f" ({' and '.join(bounds)})" if bounds else ""


def type_in_words(kind: Any, plural: bool = False) -> str:
    for known, one, many in NOUNS:
        if kind == known:
            return many if plural else one
    limits: dict[str, float] = {}
    if get_origin(kind) is Annotated:
        kind, *notes = get_args(kind)
        limits = limits_of(notes)
        if get_origin(kind) is None:
            return type_in_words(kind, plural) + range_in_words(limits)
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        return "any of " * plural + listed([f"`{as_toml(each)}`" for each in parts], "and" if plural else "or")
    if origin in (Union, UnionType):
        return ", or ".join(type_in_words(each, plural) for each in parts if each is not NoneType)
    if origin is list:
        least = limits.get("min_length")
        count = "" if not least else f"{least} " if least == limits.get("max_length") else f"{least} or more "
        items = type_in_words(parts[0], plural=True)
        return f"list{'s' * plural} of {count}{items.removeprefix('any ') if count else items}"
    if origin is dict:
        keys = "name" if parts[0] is str else type_in_words(parts[0])
        return f"table, from {keys} to {type_in_words(parts[1])}"
    if is_model(kind):
        return "tables" if plural else "table"
    raise ValueError(f"There are no words for the type {kind}. Add them to NOUNS in scripts/reference.py.")


def key_row(model: Model, key: str) -> list[str]:
    field, words = model.model_fields[key], type_in_words(get_type_hints(model, include_extras=True)[key])
    if (declarer(model, key), key) == (Input, "path"):
        words = f"path, or {words}"
    default = "required" if field.is_required() else "not set" if field.default is None else None
    return [f"`{key}`", words, default or f"`{as_toml(field.default)}`", meaning(model, key)]


def sections(model: Model = Study, path: str = "") -> Iterator[tuple[str, Model]]:
    """Each section's header as TOML spells it, with its model. A rule has no sections under it."""
    for key, field in model.model_fields.items():
        kind: Any = field.annotation
        inner = kind if is_model(kind) else next(filter(is_model, get_args(kind)), None)
        if inner:
            name = f"{path}{key}" + ".NAME" * (get_origin(kind) is dict or inner is Inputs)
            yield f"[[{name}]]" if get_origin(kind) is list else f"[{name}]", inner
            if inner not in (Inputs, Definition):
                yield from sections(inner, f"{name}.")
            if inner is Inputs:
                yield from sections(EventsInput, "inputs.events.")


def key_table(model: Model) -> str:
    """Without the keys that are sections, which have headings of their own."""
    keys = [key for key, field in model.model_fields.items() if model is Definition or not is_model(field.annotation)]
    return table(["Key", "Type", "Default", "Meaning"], (key_row(model, key) for key in keys))


def input_tables() -> list[str]:
    takers: dict[tuple[Model, str], list[str]] = {}
    for name, settings in Inputs():
        for key in type(settings).model_fields:
            takers.setdefault((declarer(type(settings), key), key), []).append(f"`{name}`")
    rows = []
    for (owner, key), names in takers.items():
        label, *rest = key_row(owner, key)
        rows.append([label, "all" if len(names) == len(Inputs.model_fields) else ", ".join(names), *rest])
    return [
        table(["NAME", "Holds"], ([f"`{name}`", meaning(Inputs, name)] for name in Inputs.model_fields)),
        *description(Input),
        table(["Key", "Inputs", "Type", "Default", "Meaning"], rows),
    ]


def settings_page() -> str:
    contents = [f"[`{header}`](#{re.sub(r'[^a-z_]', '', header.lower())})" for header, _ in sections()]
    blocks = ["# Settings", NOTICE.format("drspark/settings"), SETTINGS_INTRODUCTION]
    blocks += [wrapped(f"The sections are {listed(contents, 'and')}.")]
    blocks += ["## Top level", *description(Study), key_table(Study)]
    for header, model in sections():
        is_nested = "." in header and model is not Inputs
        blocks += [f"{'###' if is_nested else '##'} `{header}`", *description(model)]
        blocks += input_tables() if model is Inputs else [key_table(model)]
        if model is Definition:
            blocks.append(wrapped(f"The presets are {listed([f'`{name}`' for name in PRESETS], 'and')}."))
    return "\n\n".join(blocks) + "\n"


def signature(function: Callable[..., object], name: str) -> str:
    """As the source has it, but for `self` and the private alias `Path`."""
    node = definition_of(function)
    lines = textwrap.dedent(inspect.getsource(function)).splitlines()[node.lineno - 1 : node.body[0].lineno - 1]
    text = "\n".join(lines).replace(f"def {node.name}", name, 1).removesuffix(":")
    return re.sub(r"\bPath\b", "str | os.PathLike", re.sub(r"\bself\b,?\s*", "", text))


def docstring_blocks(thing: Any) -> Iterator[str]:
    """Paragraphs, with the parts headed Args, Returns and Raises set out for Markdown."""
    if not thing.__doc__:
        raise ValueError(f"{thing.__qualname__} is public, and has no docstring.")
    headers = {"Args:": ["Argument", "Meaning"], "Raises:": ["Raises", "When"]}
    for paragraph in inspect.cleandoc(thing.__doc__).split("\n\n"):
        first, _, rest = paragraph.partition("\n")
        if first in headers:
            entries = (entry.partition(": ") for entry in re.split(r"\n(?=\S)", textwrap.dedent(rest)))
            yield table(headers[first], ([f"`{name}`", one_line(text)] for name, _, text in entries))
        else:
            yield wrapped(f"**Returns:** {rest}" if first == "Returns:" else paragraph)


def function_blocks(function: Callable[..., object], name: str, level: str) -> list[str]:
    return [f"{level} `{name}`", f"```python\n{signature(function, name)}\n```", *docstring_blocks(function)]


def _place(function: Callable[..., object]) -> tuple[bool, int]:
    return function.__module__ != "drspark.api", function.__name__ != "fit_towt" and inspect.unwrap(
        function
    ).__code__.co_firstlineno


def api_page() -> str:
    blocks = ["# Python API", NOTICE.format("drspark/api.py, notebook/ and errors.py"), API_INTRODUCTION]
    public = {name: getattr(drspark, name) for name in drspark.__all__}
    # In the order of use: functions as the source has them, then what they return, then what they raise.
    functions = {name: thing for name, thing in public.items() if inspect.isfunction(thing)}
    for name in sorted(functions, key=lambda name: _place(functions[name])):
        blocks += function_blocks(public.pop(name), f"drspark.{name}", "##")
    for name, thing in sorted(public.items(), key=lambda item: issubclass(item[1], Exception)):
        bases = ", ".join(base.__name__ for base in thing.__bases__ if base is not object)
        declaration = f"class drspark.{name}({bases})".removesuffix("()")
        blocks += [f"## `drspark.{name}`", f"```python\n{declaration}\n```", *docstring_blocks(thing)]
        for method, function in vars(thing).items():
            if not method.startswith("_"):
                if isinstance(function, property):
                    blocks += [f"### `{name}.{method}`", *docstring_blocks(function.fget)]
                else:
                    blocks += function_blocks(getattr(function, "__func__", function), f"{name}.{method}", "###")
    return "\n\n".join(blocks) + "\n"


def thresholds_page() -> str:
    notice = "<!-- Written by scripts/reference from scripts/thresholds.py and the constants in drspark/methods. -->"
    blocks = ["# Thresholds", notice, thresholds.INTRODUCTION]
    for part in thresholds.tables():
        blocks += [f"## {part.heading}", wrapped(part.introduction), table(part.header, part.rows)]
    return "\n\n".join(blocks) + "\n"


PAGES = {"settings.md": settings_page, "api.md": api_page, "thresholds.md": thresholds_page}


def main() -> None:
    for name, page in PAGES.items():
        (DOCS / name).write_text(page(), encoding="utf-8")
        print(f"Wrote docs/{name}.")


if __name__ == "__main__":
    main()
