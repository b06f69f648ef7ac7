"""The vocabulary of tables, in English, French, German and Spanish. Patterns apply to folded text."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

# No label is this long, and the cut keeps every pattern quick.
_LONGEST = 400


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Return text in lower case, without accents and with single spaces."""
    text = unicodedata.normalize("NFKD", text[:_LONGEST].casefold())
    text = re.sub("[\u2010-\u2015\u2212]", "-", re.sub("[\u0300-\u036f]", "", text))
    return " ".join(text.split())


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Return the words of a text, plain and one space apart: `AgeGrp` and `ÂGE_GRP` both give `age grp`."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|ID\b)", " ", text[:_LONGEST])
    return " ".join(re.findall(r"[^\W_]+|[%‰]", plain(text)))


def any_of(words: str) -> re.Pattern[str]:
    """Compile alternatives that match as whole words."""
    return re.compile(rf"(?<!\w)(?:{words})(?!\w)")


MALE = any_of(
    "males?|men|man|boys?|hommes?|masculins?|garcons|mae?nnlich(?:en?)?|mae?nner|jungen|hombres?|varon(?:es)?"
    "|masculin[oa]s?|mle|popmale|gesm"
)
FEMALE = any_of(
    "females?|women|woman|girls?|femmes?|feminins?|filles|weiblich(?:en?)?|frauen|frau|mae?dchen|mujer(?:es)?"
    "|femenin[oa]s?|fmle|popfemale|gesw"
)
BOTH = any_of("both(?: sexes)?|btsx|deux sexes|sexes reunis|beide geschlechter|ambos(?: sexos)?|unisex|poptotal")
TOTAL = any_of(
    "(?:grand |sub ?)?totale?s?|totaux|tot|all|sum|summe|ensemble|tous|toutes|insgesamt|gesamt|zusammen|alle"
    "|tod[oa]s|overall"
)
UNKNOWN = any_of(
    "unk|unknown|not (?:stated|specified|known)|unspecified|inconnue?|non (?:declare|precise)e?|unbekannt"
    "|ohne angabe|desconocid[oa]|no consta|no especificad[oa]"
)
NOTE = re.compile(
    r"[#*©_`]|\(?(?:sources?|notes?|footnotes?|quellen?|anmerkung(?:en)?|hinweis|stand|fuentes?|notas?|champ|lecture"
    r"|copyright|exported|generated|created|printed|end of)\b"
)

_AGE = "ages?|aged|agegroups?|agegrp|agegrpstart|alter|alters(?:jahre?|gruppen?|klassen?)|lebensalter|edad(?:es)?|ardy"
_AGE += r"|age(?:rev|d|q|pyr)\d*"
_START = "start|from|min|lower|low|begin|von|debut|desde"
_END = "end|to|max|upper|high|bis|fin|hasta"
# The first role that fits a column's name is its role.
_ROLES = {
    "skip": "(?:obs |conf )?(?:flags?|status)(?: .*)?|(?:foot)?notes?|comments?|remarks?|sort ?order|mid ?period"
    "|dataflow|structure(?: id| name)?|action|last update|freq(?:uency)?|time frequency|statisti(?:k|cs) (?:code|label)"
    "|(?:zeit|time) (?:code|label)|value (?:q|variable code)|att(?:ained)? age ult|decimals|symbol|terminated"
    "|(?:observation|confidentiality) status.*|unnamed \\d+|index",
    "span": "age ?(?:grp|group)? ?(?:span|width)|age interval n|n|width",
    "open": "open ?interval",
    "age_end": f"(?:{_AGE})(?: grp| group)? (?:{_END})|(?:{_END}) (?:{_AGE})",
    "issue_age": "(?:issue|iss|entry|select) ages?(?: x)?|age at (?:issue|entry|selection)|eintrittsalter"
    "|age a l (?:entree|adhesion)|edad de entrada",
    "duration_end": "duration end",
    "duration": "durations?|dur|policy year|duree|anciennete|dauer|duracion",
    "age": f"x|x n|(?:(?:{_START}|exact|attained|att|single|years?|of|five|vollendetes|groupes?|classes?|tranches?"
    f"|d|grupos?|quinquenal(?:es)?|de|la|mother s|maternal|dim|\\d+) )*"
    f"(?:{_AGE})(?! specific)(?: .*)?",
    "cohort": "(?:birth )?cohorte?|year of birth|birth year|generation|annee de naissance|geburtsjahr(?:gang)?"
    "|ano de nacimiento",
    "year": "(?:calendar |reference |ref |mid )?(?:years?|yr|date|period)(?: s| codes?| labels?| display| as of .*)?"
    "|time(?: period| dim| labels?| codes?)?|annees?|an|periodes?|jahre?|zeit(?:raum)?|stichtag|berichtsjahr|anos?"
    "|anio|periodos?|fecha",
    "sex": "(?:sex|sexe|sexo|sexes|gender|geschlecht|genero|genre)(?: id| codes?| labels?| name| display)?",
    "indicator": "indic(?: \\w+)?|(?:demographic )?indicat(?:or|eur)s?(?: name)?|indikator|indicador|measure(?: name)?"
    "|mesure|funciones|functions?|elements?|statistics?|variable|metric(?: name)?|gho display|value variable label",
    "unit": "(?:value )?units?(?: of measure| measure)?|unite|einheit|unidad(?:es)?|uom|scalar factor",
    "power": "unit mult|power ?code code",
}
_ROLE_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}


def role(name: str | None) -> str | None:
    """Return what a column of this name holds, if it is an axis or a known kind of annotation."""
    if not name or len(name) > 80:
        return None
    # A corner cell, `Age\Year`, names the rows first.
    words = fold(re.split(r"\\|/", name)[0]) or fold(name)
    return next((role for role, pattern in _ROLE_PATTERNS.items() if pattern.fullmatch(words)), None)


def is_total(label: str) -> bool:
    """Tell whether a label stands for all categories together."""
    words = fold(label)
    rest = "ages?|persons|people|population|years|sexes|groups?|categories|les|las|los|edades|altersgruppen|nacional"
    rest += "|general|total|all|year|age group"
    return bool(TOTAL.search(words)) and not re.sub(rf"\b(?:{rest})\b", "", TOTAL.sub("", words)).strip()


def sex_in(text: str) -> str | None:
    """Return "male", "female" or "both", if a heading or a title speaks of one."""
    words = re.sub(r"\b(?:per|pour|je|por)(?: cada| \d+| mil| thousand)* \w+|isle of man", "", fold(text))
    male, female = MALE.search(words), FEMALE.search(words)
    if (male and female) or BOTH.search(words):
        return "both"
    return "male" if male else "female" if female else None


def sexes(labels: list[str]) -> dict[str, str | None]:
    """Read the labels of one axis as "male", "female", "both" or "unknown"; None where a label is none of them."""
    codes = {label: re.sub(r"^sexe? |(?<=\d) 0$", "", fold(label.split(":")[0])) for label in labels}
    present = set(codes.values())
    letters = {"m": "male", "h": "male", "f": "female", "w": "female", "t": "both", "b": "both", "e": "both"}
    if "h" in present and "f" not in present:
        letters["m"] = "female"  # hombres, mujeres
    if {"1", "2"} <= present:
        letters |= {"1": "male", "2": "female", "0": "both", "3": "both", "9": "unknown"}  # ISO 5218
    found = {}
    for label, code in codes.items():
        both = is_total(label) or code in ("persons", "people", "personnes", "personen", "personas")
        sex = letters.get(code) or sex_in(label) or ("both" if both else None)
        found[label] = sex or ("unknown" if UNKNOWN.search(code) else None)
    return found
