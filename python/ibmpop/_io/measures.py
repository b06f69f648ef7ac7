"""What the values of a table are (rates, probabilities, people) and the unit in which they come."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from ibmpop._errors import DataError
from ibmpop._io import words
from ibmpop._io.layout import LONG_LAYOUT, Block
from ibmpop._io.words import any_of

# The first kind that fits a heading is its kind. "m" and "q" are beyond doubt; "rate" is a word that some use for q.
_KINDS = (
    (
        "other",
        any_of(
            "lower|upper|low|high|se|sd|std|ci|error|variance|margin|ratio|change|growth|improvement|pasfr|cpfr|ccfr"
            "|cumulative|expectation|expectancy|lifexp|esperance|lebenserwartung|esperanza|surviv\\w*|probsurv|survie"
            "|ue?berlebe\\w*|superviv\\w*|person years|pyliv\\w*|totpyliv\\w*|numberdying|number (?:of people )?dying"
            "|number of lives|stationary|estacionaria|density|median|mean|average"
        ),
    ),
    ("q", any_of("n? ?q ?[xy]|\\d+ ?q ?x|^q$|probdeath")),
    (
        "m",
        any_of(
            "n? ?m ?x|\\d+ ?m ?x|central (?:death |mortality )?rates?|deathrate|hazards?|force of mortality|^mu(?: x)?$"
        ),
    ),
    (
        "q",
        any_of(
            "probabilit(?:y|ies|es?)|prob|quotients?|\\w*wahrscheinlichkeit(?:en)?|probabilidad(?:es)?|riesgo de muerte"
        ),
    ),
    ("m", any_of("asfr|asdr|asmr|fertility|fecondite|fecundidad|geburtenziffern?|intensity")),
    ("rate", any_of("rates?|taux|tasas?|\\w+(?:ziffern?|raten?)")),
    (
        "other",
        any_of(
            "deaths?|deces|gestorbene|sterbefae?lle|defunciones|^(?:live )?births|naissances|\\w*geborene|nacimientos"
            "|\\w*migra(?:nts?|tion)|%|percent\\w*|per cent|pc|share|proportion|anteil|prozent|pourcentage|porcentaje"
            "|^n? ?[ldtepascn] ?[xy](?: n| x 1)?$|^12 ?a x$|^death(?:male|female|total)$"
        ),
    ),
    (
        "count",
        any_of(
            "counts?|pop|populations?|pop(?:male|female|total)|persons|people|number|nr|effectifs?|nombre|habitants"
            "|bevoe?lkerung\\w*|einwohner|anzahl|personen|poblacion|personas|habitantes|residents|inhabitants"
        ),
    ),
)
_GENERIC = re.compile(
    "(?:obs |observation |display |numeric |fact )?(?:value|valeur|wert|valor)s?(?: numeric)?|val|numeric|estimate"
)
_PER = re.compile(
    r"\b(?:per|pour|je|pro|por(?: cada)?|p|x|times|auf) ?(10{0,2}(?: ?000){1,2}|100|10{0,2} ?k|1 ?m|mil|mille|thousand"
    r"|tausend|cent|ciento|(?:100|hundred) thousand|(?:1 )?million)(?![a-z\d])(?! \d)"
    r"|^(10{3,5}|1 000) ?n? ?[qm] ?x?\b|‰|\bpromille\b"
)
# Any other word of `_PER` is a thousand.
_NUMBER_WORDS = {"cent": 1e2, "ciento": 1e2, "10k": 1e4, "100k": 1e5, "100thousand": 1e5, "hundredthousand": 1e5}
_NUMBER_WORDS |= {"1m": 1e6, "million": 1e6, "1million": 1e6}
_PERCENT = any_of("%|percent(?:age)?|prozent|pourcentage|porcentaje")
_IN_PERCENT = re.compile(r"\(%\)|\b(?:in|en) (?:%|percent|prozent|pourcent)|\bpercentage")
_MULTIPLES = (
    (1e3, "thousands?|ths|milliers|tausend|tsd|miles|1 ?000s?|000s?"),
    (1e6, "millions?|mio|millionen|millones"),
)
_DEATH = any_of("deaths?|mortality|mortalite|mortalidad|sterbe\\w+")
_LIFE_TABLE = re.compile(r"n? ?[le] ?x|.*(?:surviv|expect|esperan|berlebe|lebenserw).*")


class Measure(NamedTuple):
    """What a set of values is. Values times `scale` are people, or a rate or a probability for one person."""

    kind: str | None
    scale: float
    # The kind is named beyond doubt, so that the caller cannot overrule it.
    certain: bool = False
    # The unit comes from a title or a note, which may be speaking of another column.
    borrowed: bool = False


def kind_of(text: str) -> str | None:
    """Return "m", "q", "rate", "count" or "other" for a heading that says what its values are."""
    folded = words.fold(text)
    bare = " ".join(
        words.FEMALE.sub(
            "", words.MALE.sub("", re.sub(r"\b(?:low|high)(?:er)? (?:income|variant)", "", folded))
        ).split()
    )
    if re.match(r"n?[qm] ?x\b", bare) and len(bare.split()) > 4:
        bare = bare[:3].strip()  # a symbol and then its definition
    return next((kind for kind, pattern in _KINDS if pattern.search(bare)), None)


def is_generic(name: str) -> bool:
    """Tell whether a name says only that its column holds the values."""
    return bool(_GENERIC.fullmatch(words.fold(name)))


def _unit(text: str, people: bool, prose: bool) -> float | None:
    """Return the factor that a text announces. In `prose`, only set phrases count."""
    folded = words.fold(text)
    if power := re.search(r"\bunit mult (\d)\b", folded):
        return 10.0 ** int(power[1])
    if people:
        for factor, names in _MULTIPLES:
            phrase = (
                rf"\b(?:in|en|units?|unite|einheit|unidades|x) (?:{names})\b(?! \d)|^(?:{names})(?: of| de)?(?: \w+)?$"
            )
            # As in `Population (thousands)` and `Population, thousands`; the comma of 10,000 is no such break.
            parts = [words.fold(part) for part in re.split(r"[(:]|,(?!\d)", text[:400])[1:]]
            if re.search(phrase if prose else rf"\b(?:{names})\b", folded):
                return factor
            if any(re.fullmatch(rf"(?:{names})(?: \w+)*", part) for part in parts):
                return factor
        return None
    if per := _PER.search(folded):
        number = (per[1] or per[2] or "1000").replace(" ", "")
        return 1 / (float(number) if number.isdigit() else _NUMBER_WORDS.get(number, 1e3))
    in_percent = _IN_PERCENT.search(words.plain(text)) if prose else _PERCENT.search(folded)
    return 0.01 if in_percent else None


class Context:
    """What a table's title, notes and other columns say about its values."""

    def __init__(self, block: Block, names: Iterable[str], people: bool) -> None:
        self.block = block
        self.people = people
        self.names = {words.fold(name) for name in names}
        self.life_table = any(map(_LIFE_TABLE.fullmatch, self.names))
        # The Society of Actuaries' tables hold probabilities, and long descriptions that say nothing of the unit.
        self.actuarial = "axis name" in block.facts
        facts = [f"{name} {' '.join(cells)}" for name, cells in block.facts.items()]
        corner = [cell for row in block.header[:-1] for cell in row[:1] if cell and not words.role(cell)]
        self.lines = [] if self.actuarial else [*block.title, *facts, *corner, *list(block.headings.values())[:1]]
        self.kind = self._actuarial_kind() if self.actuarial else self._title_kind()

    def _actuarial_kind(self) -> str | None:
        facts = {name: words.fold(" ".join(cells)) for name, cells in self.block.facts.items()}
        if facts.get("scaling factor", "0") not in ("0", "0 0"):
            raise DataError(f"the table has a scaling factor of {facts['scaling factor']}. {LONG_LAYOUT}")
        content = facts.get("content type", "mortality")
        if re.search("scale|factor|improvement|cost", content):
            return "other"
        return "q" if re.search("mortality|life table|cso|cet|lapse|termination", content) else None

    def _title_kind(self) -> str | None:
        found = set()
        for line in self.lines:
            folded = words.fold(line)
            found |= {kind for kind, pattern in _KINDS[1:6] if pattern.search(folded)}
        if found >= {"q", "m"} or found == {"q", "rate"}:
            return None
        text = words.fold(" ".join(self.lines))
        if found == {"rate"} and "mortality rate" in text and re.search("life table|select|ultimate|actuar", text):
            return None  # to an actuary, these words mean q
        first = next((kind for line in self.lines if (kind := kind_of(line.split(",")[-1]) or kind_of(line))), None)
        if found and not (self.people and first == "count"):
            return "q" if "q" in found else "rate"
        # A title that mentions a median or a share may still head a population.
        counted = any_of(
            "deaths|deces|gestorbene|sterbefae?lle|defunciones|births|naissances|\\w*geborene|nacimientos|expectancy"
        )
        for line in self.lines:
            folded = words.fold(line)
            other, count = counted.search(folded), _KINDS[-1][1].search(re.sub("number|nombre|anzahl", "", folded))
            if other or count:
                return "other" if other and not (count and count.start() < other.start()) else "count"
        return None

    def measure(self, texts: list[str]) -> Measure:
        """Return the measure of the values under some headings, the nearest first."""
        scale = next((unit for text in texts if (unit := _unit(text, self.people, prose=False))), None)
        scale = scale or self._convention(texts)
        stated = None if scale else self._stated_unit()
        named = self._named_kind(texts, scale)
        kind = named
        if named is None or (named == "rate" and self.kind == "q"):
            # Deaths per 1,000 are a rate, whatever the title calls them.
            per_head = not self.people and (scale or stated) and self.kind in ("other", "count")
            kind = "rate" if per_head and (scale or stated) != 0.01 and not self.life_table else self.kind
        elif named == "rate":
            text = words.fold(" ".join(texts))
            if "mortality rate" in text and self.life_table and "q" not in map(kind_of, self.names):
                kind = None  # in a life table, these words mean q as often as m
            elif text == "rate" or _DEATH.search(text):
                kind = "m"
        return Measure(kind, scale or stated or 1, certain=named in ("m", "q"), borrowed=stated is not None)

    def _named_kind(self, texts: list[str], scale: float | None) -> str | None:
        folded = [words.fold(text) for text in texts]
        if folded[:1] in (["m x"], ["mx"]) and self.names & {"n x", "c x"}:
            return "other"  # a commutation function
        per_head = any(re.match(r"(?:live )?(?:deaths|births)\b.* per ", text) for text in folded)
        if per_head and scale and not self.people and not self.life_table:
            return "rate"
        # A bare unit says nothing of what is measured, except that it is not a number of people.
        units = re.compile("nr|number|anzahl|nombre" + ("" if self.people else "|%|percent|prozent"))
        kinds = [
            kind
            for text, bare in zip(texts, folded, strict=True)
            if not units.fullmatch(bare) and (kind := kind_of(text))
        ]
        if not kinds and self.kind is None and self.people and any(map(units.fullmatch, folded)):
            return "count"
        return next((kind for kind in kinds if kind in ("m", "q", "other")), kinds[0] if kinds else None)

    def _convention(self, texts: list[str]) -> float | None:
        """Return the units that publishers leave unsaid."""
        name = words.fold(texts[0]).replace(" ", "") if texts else ""
        united_nations = {name.replace(" ", "") for name in self.names} & {"locid", "agegrp", "agegrpstart", "pasfr"}
        if united_nations and name in ("popmale", "popfemale", "poptotal"):
            return 1e3
        if (united_nations and name == "asfr") or ("funciones" in self.names and not self.people):
            return 1e-3
        return None

    def _stated_unit(self) -> float | None:
        if self.people and any(_IN_PERCENT.search(words.plain(line)) for line in self.lines):
            raise DataError("the title says that the values are percentages, not numbers of people")
        for lines in (self.lines, self.block.notes):
            units = {unit for line in lines if (unit := _unit(line, self.people, prose=True))}
            if len(units) > 1:
                raise DataError(
                    f"the text around the table gives several units; put the right one in the header {self.block.shown}"
                )
            if units:
                return units.pop()
        return None


def select(measures: dict[int, Measure], block: Block, people: bool, kind: str | None) -> tuple[str, list[int]]:
    """Return what is read, "count", "m" or "q", and which of the `measures` hold it."""

    def of(*kinds: str | None, certain: bool | None = None) -> list[int]:
        return [k for k, measure in measures.items() if measure.kind in kinds and certain in (None, measure.certain)]

    if people:
        if chosen := of("count") or of(None):
            return "count", chosen
        raise DataError(f"the table under {block.shown} does not hold numbers of people. {LONG_LAYOUT}")
    if kind is not None:
        asked = "m" if kind == "rate" else "q"
        if chosen := of(asked, certain=True) or of("rate", "m", "q", certain=False) or of(None):
            return asked, chosen
        if of("m", "q"):
            raise DataError(f"kind={kind!r} contradicts the header {block.shown}; leave it out")
    preferences = [
        ("m", of("m") and of("m", "rate")),
        ("q", of("q", certain=True)),
        ("m", of("rate")),
        ("q", of("q")),
    ]
    for read, chosen in preferences:
        if chosen:
            return read, chosen
    if of(None):
        raise DataError(
            f"the header {block.shown} does not say whether the values are rates or probabilities; "
            "give kind='rate' or kind='probability'"
        )
    raise DataError(f"the table under {block.shown} holds neither rates nor probabilities. {LONG_LAYOUT}")
