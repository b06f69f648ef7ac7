"""Ages and years as tables write them."""

from __future__ import annotations

import math
import re
from functools import lru_cache
from typing import Literal, NamedTuple

from ibmpop._io import words

OLDEST = 200


class Age(NamedTuple):
    """An age label. What follows `start` depends on its form, and for some forms on the other labels.

    "edge": a bare number. "band": up to `end`, which is infinite for an open band. "range": `a-b`, which may or may
    not include `b`. "dash": `a-`, at either end of a table. "rest": all ages above the others. "none": a total or
    an unknown age.
    """

    form: Literal["edge", "band", "range", "dash", "rest", "none"]
    start: float = 0
    end: float = 0


_NUMBER = r"(\d{1,3}(?:\.\d{1,20})?)"
_FILLER = re.compile(
    r"(?<![a-z])(?:years?(?: old| of age)?|yrs?|y|ans?|jahren?|jahr|-? ?j(?:ae|a)hriger?|anos?|age ?group|aged?|ages"
    r"|alter|edad|de|d'|von|from|revolus?|the)(?![a-z])"
)
_ABOVE = r"(?:and|or|&|et|ou|und|oder|u\.?|o) ?(?:\+|over|older|more|above|up|plus|mehr|ae?lter|daruber|mas)"
_BELOW = r"(?:and|or|&|et|ou|und|oder|o) ?(?:under|less|younger|below|moins|weniger|jue?nger|menos)"
_OPEN = re.compile(rf"{_NUMBER} ?(?:\+|plus|p|mas|over|{_ABOVE})|(?:>=|≥|ge|ab|\+) ?{_NUMBER}")
_OVER = re.compile(rf"(?:>|gt) ?{_NUMBER}")
_UNDER = re.compile(rf"(?:<|lt|under|less than|below|moins|unter|menos|menor(?:es)?) ?{_NUMBER}")
_UP_TO = re.compile(rf"(?:<=|≤|le|bis|up to) ?{_NUMBER}|{_NUMBER} ?(?:{_BELOW}|menos)")
_EXCLUSIVE = re.compile(
    rf"\[?{_NUMBER} ?(?:(?:bis|to|a|-|and) ?(?:unter|under|less than|moins|menos|<) ?|[,;] ?(?=.*[)[]$))"
    rf"{_NUMBER}[)[]?"
)
_RANGE = re.compile(rf"{_NUMBER} ?(?:-+|to|t|a|bis|through|\.\.| ) ?{_NUMBER}")


@lru_cache(maxsize=4096)
def age(label: str) -> Age | None:
    """Read an age label, such as `5`, `1-4`, `110+`, `Y_LT1` or `85 Jahre und mehr`."""
    if len(label) > 80:
        return None
    if re.fullmatch(r"\w+ ?:.+", label):
        return age(label.partition(":")[0].strip()) or age(label.partition(":")[2].strip())
    text = words.plain(label.replace("&lt;", "<").replace("&gt;", ">"))
    if words.is_total(label) or words.UNKNOWN.search(words.fold(label)) or text in ("999", "_t"):
        return Age("none")
    if text in ("y_open", "open-ended age class"):
        return Age("rest")
    if re.fullmatch(r"\d+(?:[.,]\d+)?(?:e[-+]?\d+)?", text):
        value = float(text.replace(",", "."))
        return Age("edge", value) if value <= OLDEST else None
    text = re.sub(r"^(?:agegroup_)?(?:age|years)(?=lt|ge\d)", "", text)
    single = re.fullmatch(r"y\d+|.*hriger?", text)
    text = re.sub(r"\[(?:note )?\w\]|\((?:\d|[a-z])\)|\*", "", text).replace("_", " ").replace("one", "1")
    text = " ".join(_FILLER.sub(" ", re.sub(r"\bd'un\b|\bun\b", "1", text)).split())
    found = _band(text, single is not None)
    return found if found and found.start <= OLDEST and (found.end <= OLDEST or found.end == math.inf) else None


def _band(text: str, single: bool) -> Age | None:
    def numbers(pattern: re.Pattern[str] | str) -> list[float]:
        match = re.fullmatch(pattern, text)
        return [float(group) for group in match.groups() if group] if match else []

    if found := numbers(_NUMBER):
        return Age("band", found[0], found[0] + 1) if single else Age("edge", found[0])
    if found := numbers(_OPEN):
        return Age("band", found[0], math.inf)
    if found := numbers(_OVER):
        return Age("band", found[0] + 1, math.inf)
    if (found := numbers(_UNDER)) and found[0] > 0:
        return Age("band", 0, found[0])
    if found := numbers(_UP_TO):
        return Age("band", 0, found[0] + 1)
    if (found := numbers(_EXCLUSIVE)) and found[0] < found[1]:
        return Age("band", *found)
    if (found := numbers(_RANGE)) and found[0] <= found[1]:
        return Age("range", *found)
    if found := numbers(rf"{_NUMBER} ?-"):
        return Age("dash", found[0])
    return None


def age_heading(label: str) -> tuple[str, str | None] | None:
    """Split a column heading such as `20-24`, `M0` or `females_85+` into an age label and a sex."""
    if age(label):
        return label, None
    text = words.plain(label).replace("_", " ")
    sex: str | None
    if letter := re.fullmatch(r"([mf]) ?(\d.*)", text):
        rest, sex = letter[2], "male" if letter[1] == "m" else "female"
    elif words.sex_in(text) in ("male", "female"):
        rest, sex = words.FEMALE.sub("", words.MALE.sub("", text)).strip(" ,:"), str(words.sex_in(text))
    else:
        rest, sex = text, None
    rest = re.sub(r"^(?:population|pop|persons)(?![a-z])\W*", "", rest)
    return (rest, sex) if age(rest) else None


_YEAR = r"(?<![\d.,])(1[5-9]\d\d|2[0-2]\d\d)"
_PERIOD = re.compile(
    r"(?:x|y|yr|mid-?|year|annee|jahr|ano|(?:au )?\d\d?(?:er|st|\.)? (?:de )?[a-z]+\.? (?:de )?|[a-z]+ \d\d?,"
    r"|\d\d?[./-]\d\d?[./-])? ?(1[5-9]\d\d|2[0-2]\d\d)"
    r"(?:[-+]|[.,]0+| ?(?:[-/_]|to|a|bis) ?\d{2,4}|[-/]\d\d?[-/]\d\d?(?:[ t][\d:.]+)?|-?[qm]\d\d?)?"
    r" ?(?:\(\w{1,2}\)|\[.*\]|\*+|[pre])?"
)


@lru_cache(maxsize=4096)
def year(label: str) -> int | None:
    """Return the first calendar year of a label that is a year, a period or a date."""
    match = _PERIOD.fullmatch(words.plain(label)) if len(label) <= 40 else None
    return int(match[1]) if match else None


def year_in(heading: str) -> int | None:
    """Return the year of a column heading that may say more, such as `Males 2020` or `population_2020`."""
    if (whole := year(heading)) or not re.search(r"[^\W\d_]", heading):
        return whole
    found = re.findall(rf"{_YEAR}(?:[-/]\d{{2,4}})?(?!\d)", words.plain(heading))
    return int(found[0]) if len(found) == 1 else None
