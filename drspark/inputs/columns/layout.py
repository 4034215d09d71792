"""Which of a file's headers is which canonical column."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from drspark.errors import InputError, suggestion
from drspark.inputs.columns.download import Download
from drspark.inputs.columns.header_zones import split_zone
from drspark.inputs.columns.headers import HOURS
from drspark.settings.inputs import Input

MAX_HEADERS_SHOWN = 12
# Words that may stand in a header beside its name, by the unit that they mean.
UNIT_WORDS = {
    **{word: word for word in ("kwh", "wh", "mwh", "kw", "w", "mw")},
    **dict.fromkeys(["f", "degf", "fahrenheit"], "F"),
    **dict.fromkeys(["c", "degc", "celsius"], "C"),
    **dict.fromkeys(["hours", "hrs"], "hours"),
    **dict.fromkeys(["minutes", "mins"], "minutes"),
    **dict.fromkeys(["seconds", "secs"], "seconds"),
}
FILLER_WORDS = {"in", "of", "deg", "degrees", "avg", "average", "mean", "local"}

_TIMES_OF_DAY = ("start", "time", *HOURS)
_TIMES = (*_TIMES_OF_DAY, "end", "date", "notified_at")

Positions = dict[str, int]


@dataclass(frozen=True)
class Layout:
    """The columns of one input."""

    name: str
    # Each canonical column, and the other headers that mean it, separated by spaces.
    columns: Mapping[str, str]
    # Of each tuple, one column must be there. The first is the one to ask for.
    needs: tuple[tuple[str, ...], ...]
    # The columns whose header may name a unit, and the units that each may have.
    units: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Finds columns that have no fixed name, given the headers and the columns found so far.
    pattern: Callable[[Sequence[str], Positions], Positions] | None = None
    # What to do about a column that is missing, given the headers, if that is more than to map it.
    advice: Callable[[str, Sequence[str]], str | None] | None = None
    # The input whose files this one's are like, if that is another.
    read_as: str | None = None
    keeps_extras: bool = False
    # Rows never span lines, so a large text file may be cut at any line end.
    splittable: bool = False
    # A row that cannot be parsed stops the run.
    strict: bool = False
    settings: Input = field(default_factory=Input)
    # The id that each file and the id that it gives stand for, where that is another.
    names: Mapping[tuple[str, str], str] = field(default_factory=dict)
    # The rest are of one file. Its facts are columns that have one value in every row.
    download: Download | None = None
    facts: Mapping[str, str] = field(default_factory=dict)
    # What it says of whose it is, if the id among its facts may be another customer's too.
    customer: str | None = None
    is_named_by_file: bool = False
    holds_exports: bool = False  # as the study says of it

    @property
    def kind(self) -> str:
        return self.read_as or self.name

    def for_input(self, name: str) -> "Layout":
        return replace(self, name=name, read_as=self.name)

    def set_by(self, settings: Input) -> "Layout":
        for name in settings.columns:
            if name not in self.columns:
                hint = suggestion(name, self.columns) or f" Known: {', '.join(self.columns)}."
                raise InputError(f"inputs.{self.name}.columns: there is no column '{name}' to map.{hint}")
        return replace(self, settings=settings)

    def meaning(self, header: str) -> str | None:
        for name, mapped in self.settings.columns.items():
            if key_of(header) == key_of(mapped):
                return name
        if not self.download:
            return self._usual_meaning(header)
        usual = self._usual_meaning(header)
        yields = usual in self.download.columns and key_of(header) != key_of(usual or "")
        return self.download.meaning(key_of(header)) or (None if yields else usual)

    def _usual_meaning(self, header: str) -> str | None:
        if key_of(header) in self._by_key:
            return self._by_key[key_of(header)]
        rest, zone = split_zone(header)
        if zone and (found := self._usual_meaning(rest)) in _TIMES:
            return found
        unit, base = unit_of(header), _base(header)
        if not base:
            return next((name for name, units in self.units.items() if unit in units), None)
        found = self._by_key.get(base)
        return found if found and (unit is None or unit in self.units.get(found, ())) else None

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {key_of(word): name for name, others in self.columns.items() for word in (name, *others.split())}


VALUE = re.compile(r"^[-+\d.,\s]*$|\d[-/.]\d+[-/.]\d")


def plain_name(header: str) -> str:
    """`Sub-LAP ` as `sub_lap`: the name under which a column is kept."""
    return re.sub(r"[\W_]+", "_", header.lower()).strip("_")


@lru_cache(4096)
def key_of(header: str) -> str:
    return plain_name(header).replace("_", "")


def _words(header: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z]|kWh?\b)|(?<=[Ww]h)(?=[A-Z])|(?<=[A-Za-z])(?=\d)|º", " ", header)
    return plain_name(re.sub(r"(?i)(k) (wh?)\b", r" \1\2", spaced)).split("_")


@lru_cache(4096)
def _base(header: str) -> str:
    return "".join(word for word in _words(header) if word not in UNIT_WORDS and word not in FILLER_WORDS)


@lru_cache(4096)
def unit_of(header: str) -> str | None:
    return next((UNIT_WORDS[word] for word in _words(header) if word in UNIT_WORDS), None)


def known_headers(layout: Layout, headers: Sequence[str]) -> int:
    """Every row near the top of every file is tried as the header, so values are passed over quickly."""
    return len({layout.meaning(header) for header in headers if not VALUE.search(header)} - {None})


def resolve(layout: Layout, headers: Sequence[str], file: str) -> Positions:
    """The position of each column to read, by canonical name; extra columns follow under their plain names."""
    meanings = _with_split_dates(layout, headers, [layout.meaning(header) for header in headers])
    found = {name: _choose(layout, name, headers, meanings, file) for name in dict.fromkeys(meanings) if name}
    for name, mapped in layout.settings.columns.items():
        if name not in found or key_of(headers[found[name]]) != key_of(mapped):
            raise InputError(
                f"{file}: there is no column '{mapped}', which inputs.{layout.name}.columns.{name} names. "
                f"It has: {_shown(headers)}."
            )
    if layout.pattern:
        others = layout.pattern(headers, found)
        # It may give a column another meaning.
        found = {name: at for name, at in found.items() if at not in others.values()} | others
    kinds = {name.partition(":")[0] for name in (*found, *layout.facts, *getattr(layout.download, "made", ()))}
    if missing := [options[0] for options in layout.needs if kinds.isdisjoint(options)]:
        unused = [header for header, meaning in zip(headers, meanings, strict=True) if not meaning]
        advice = layout.advice and layout.advice(missing[0], headers)
        raise InputError(
            f"{file}: the {layout.name} input has no column {' or '.join(map(repr, missing))}. "
            f"It has: {_shown(headers)}.{suggestion(missing[0], unused).replace('Did you mean', 'Is it')} "
            + (advice or f"To use another header, set inputs.{layout.name}.columns.{missing[0]}.")
        )
    return found | _extras(layout, headers, found, file) if layout.keeps_extras else found


def _with_split_dates(layout: Layout, headers: Sequence[str], meanings: list[str | None]) -> list[str | None]:
    """`Start Date` is a whole stamp, unless another column has the time of day."""
    for key, partners, name in (("startdate", _TIMES_OF_DAY, "date"), ("enddate", ("end",), "end_date")):
        named = [at for at, header in enumerate(headers) if key_of(split_zone(header)[0]) == key]
        if (
            named
            and "date" in layout.columns
            and any(each in partners for at, each in enumerate(meanings) if at != named[0])
        ):
            meanings[named[0]] = name
    return meanings


def _choose(layout: Layout, name: str, headers: Sequence[str], meanings: list[str | None], file: str) -> int:
    """The mapped header wins, then the canonical one. Between other rivals it would be a guess."""
    rivals = [position for position, meaning in enumerate(meanings) if meaning == name]
    for wanted in (layout.settings.columns.get(name, name), name):
        if exact := [position for position in rivals if key_of(headers[position]) == key_of(wanted)]:
            rivals = exact
            break
    if layout.download and layout.download.takes_last:
        return rivals[-1]
    # Beside the net, the others are its parts.
    if name == "kwh" and len(net := [at for at in rivals if "net" in _words(headers[at])]) == 1:
        return net[0]
    # The same times on two clocks. Those that need no abbreviation are surer.
    if name in _TIMES:
        rivals = [at for at in rivals if split_zone(headers[at])[1] in (None, "UTC", "GMT")] or rivals
        if any(split_zone(headers[at])[1] for at in rivals):
            rivals = [at for at in rivals if "local" not in _words(headers[at])] or rivals
    # Beside what was sent to the grid, generation is the panels' whole output.
    if name == "received":
        rivals = [at for at in rivals if _base(headers[at]) not in ("generation", "generated")] or rivals
    # NOAA's files have the column REPORT_TYPE twice.
    if len(rivals) > 1 and name not in ("report_type", "quality"):
        raise InputError(
            f"{file}: the columns '{headers[rivals[0]]}' and '{headers[rivals[1]]}' could both be '{name}'. "
            f"Rename one, or name the right one in inputs.{layout.name}.columns.{name}."
        )
    return rivals[0]


def _extras(layout: Layout, headers: Sequence[str], found: Positions, file: str) -> Positions:
    extras: Positions = {}
    for position, name in enumerate(map(plain_name, headers)):
        if name and position not in found.values():
            name = f"{name}_given" if name in layout.columns else name
            if name in extras:
                raise InputError(f"{file}: the columns '{headers[extras[name]]}' and '{headers[position]}' clash.")
            extras[name] = position
    return extras


def _shown(headers: Sequence[str]) -> str:
    return ", ".join(repr(header[:40]) for header in headers[:MAX_HEADERS_SHOWN]) or "none"
