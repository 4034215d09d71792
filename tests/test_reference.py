"""docs/settings.md, docs/api.md and docs/thresholds.md say what the code does."""

import inspect
import re
import tomllib
from math import log
from typing import get_args

import pytest

import drspark
from drspark.methods.cautions import codes, wrong_clock
from drspark.methods.damage import jumps, span, temperatures, values
from drspark.settings.inputs import Inputs
from drspark.settings.section import Section
from drspark.settings.study import Study, load_study
from drspark.settings.validation import Validation
from scripts import reference


def page(name):
    return (reference.DOCS / name).read_text(encoding="utf-8")


def keys_of(model, path=()):
    """(path, model, key) for every key that holds a value, found without the generator's help."""
    for key, field in model.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        if inner := next((kind for kind in kinds if hasattr(kind, "model_fields")), None):
            yield from keys_of(inner, (*path, key))
        else:
            yield path, model, key


def rows_by_section():
    """The cells of each table row, under its section's name without brackets or NAME."""
    found = {}
    for heading, text in re.findall(r"^##+ (.*?)\n(.*?)(?=^##|\Z)", page("settings.md"), re.M | re.S):
        name = "" if heading == "Top level" else heading.strip("`[]").removesuffix(".NAME")
        found[name] = [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| `")]
    return found


def rows_for(path, key, sections):
    if path[:1] == ("inputs",) and len(path) == 2:
        rows = [row for row in sections["inputs"] if row[1] == "all" or f"`{path[1]}`" in row[1].split(", ")]
    else:
        rows = sections.get(".".join(path).removesuffix(".weekend").replace("upcoming.schedule", "events.schedule"), [])
    return [row for row in rows if row[0] == f"`{key}`"]


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_page_is_up_to_date(name):
    assert page(name) == reference.PAGES[name](), f"docs/{name} is out of date. Run scripts/reference."


def test_every_key_and_section_has_a_meaning():
    for _, model, key in keys_of(Study):
        assert reference.meaning(model, key).endswith("."), f"{model.__name__}.{key} should end with a full stop."
    for _, model in reference.sections():
        assert reference.description(model)


class Unexplained(Section):
    explained: int = 1
    """It has a meaning."""
    bare: int = 2


def test_a_key_or_section_without_a_meaning_is_refused():
    assert reference.meaning(Unexplained, "explained") == "It has a meaning."
    with pytest.raises(ValueError, match=r"Unexplained\.bare has no meaning"):
        reference.key_table(Unexplained)
    with pytest.raises(ValueError, match="Unexplained has no meaning"):
        reference.description(Unexplained)


def test_every_key_of_a_study_is_on_the_page_once_in_its_section():
    sections = rows_by_section()
    wrong = [".".join((*path, key)) for path, _, key in keys_of(Study) if len(rows_for(path, key, sections)) != 1]
    assert not wrong, "Run scripts/reference."
    assert {f"`{name}`" for name in Inputs.model_fields} <= {row[0] for row in sections["inputs"]}


def test_each_default_on_the_page_is_toml_for_the_real_one():
    sections = rows_by_section()
    for path, model, key in keys_of(Study):
        field, shown = model.model_fields[key], rows_for(path, key, sections)[0][-2]
        if field.is_required() or field.default is None:
            assert shown == ("required" if field.is_required() else "not set")
        else:
            assert tomllib.loads(f"value = {shown.strip('`')}")["value"] == field.default


def test_the_example_study_loads():
    example = re.search(r"```toml\n(.*?)```", page("settings.md"), re.S)[1]
    assert load_study(tomllib.loads(example)).inputs.readings.is_given


def test_every_public_name_and_argument_is_on_the_page():
    parts = dict(re.findall(r"^##+ `(.*?)`\n(.*?)(?=^##|\Z)", page("api.md"), re.M | re.S))
    public = {f"drspark.{name}": getattr(drspark, name) for name in drspark.__all__}
    for kind in (drspark.Results, drspark.TowtModel):
        public |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in vars(kind) if not name.startswith("_")}
    assert set(parts) == set(public)
    for name, function in public.items():
        if inspect.isfunction(function):
            arguments = [each for each in inspect.signature(function).parameters if each != "self"]
            assert re.findall(r"^\| `([a-z_]+)` \|", parts[name], re.M) == arguments, f"See Args in {name}'s docstring."


def test_every_caution_and_check_has_its_thresholds():
    checks = set(Validation.model_fields) - {"enabled"}
    assert [name for name in (*codes.SENTENCES, *checks) if f"`{name}`" not in page("thresholds.md")] == []


@pytest.mark.parametrize(
    ("module", "constant", "value", "words"),
    [
        (codes, "MISSING_HOURS", 0.125, "over 12.5% of their event hours"),
        (wrong_clock, "FARTHEST_HOURS", 9, "by up to 9 hours"),
        (jumps, "LARGE", log(11), "by a factor of 11,"),
        (values, "GROSS", (33, 44), "over 33 times the peak plus 44 kWh"),
        (span, "FAR_DAYS", 250, "over 250 days"),
        (temperatures, "JUMPS_AND_BACK", ((25, 120),), "jumps by 25 °F, and jumps back within 5 days"),
    ],
)
def test_a_changed_constant_changes_the_thresholds(monkeypatch, module, constant, value, words):
    assert words not in reference.thresholds_page()
    monkeypatch.setattr(module, constant, value)
    assert words in reference.thresholds_page()
