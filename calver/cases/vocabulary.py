"""The words of headings and labels, in English and the main languages of western Europe.

A test called `says_...` looks for its words anywhere in a heading. One called `is_...` needs the
whole heading to be those words.
"""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache

import pandas as pd

from calver.core.inputs.data_sets import listed


@lru_cache(maxsize=10_000)
def plain(text: str) -> str:
    """Lower-case words without accents or punctuation: "NewCases_Día" becomes "new cases dia"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    text = unicodedata.normalize("NFKD", text).casefold()
    letters = "".join(c for c in text if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", letters))


def _mentions(words: str) -> Callable[[str], bool]:
    pattern = re.compile(rf"\b(?:{words})\b")
    return lambda heading: bool(pattern.search(plain(heading)))


def _is(words: str) -> Callable[[str], bool]:
    return _mentions(f"^(?:{words})$")


_DAY = "days?|tag|jour|dia|giorno|dag"
_WEEK = r"\w*(?:week|wk)s?(?:n[or]|num\w*|ofyear|id|ending|start\w*)?|\w*woche|semaine|semana"
_COUNT = (
    r"cases|counts?|^n$|freq\w*|confirmed|(?:current|this) week$|"
    r"incidence|infections|removals|\w*falle|\w*faelle|fallzahl|anzahl|casos|casi|gevallen"
)
_TOTAL = r"tota\w+|sum|summe|\w*gesamt|overall"

says_date = _mentions(r"dates?|\w*datum|fecha|data|dato|onset")
says_count = _mentions(_COUNT)
says_day = _mentions(rf"{_DAY}|time|^t$|step")
_says_week = _mentions(rf"{_WEEK}|settimana|^w$|kw|woy|ew|sem (?:epi|not|pri)\w*|uge|uke|vecka")
_says_weekday = _mentions(rf"(?:{_DAY}) (?:\w+ ){{0,2}}(?:{_WEEK})|week day")
says_fortnight = _mentions(r"fortnight\w*|bi ?weeks?|biwk|(?:2|two) weeks?")
says_year = _mentions(r"\w*year|yr|\w*jahr|annee|ano|anio|anno|jaar")
says_value = _mentions(r"value|valor|valeur|wert|inc")
says_mmwr = _mentions(r"mmwr\w*|cdc\w*")
says_iso = _mentions(r"iso\w*|kw|\w*woche")
says_epidemiological = _mentions(r"epi\w*|ew|se")
says_start = _mentions(r"\w*start\w*|begin\w*|commenc\w+|week of|from")
says_end = _mentions(r"\w*end(?:ing|ed|date)?|to|until")
says_rate = _mentions(rf"per|pro|par|por|\d+ (?:{_DAY})|avg|average|mean|rate|percent|pct")
says_cumulative = _mentions(r"a?c?[ck]umul\w*|cum|running|to date|ytd|so far")
says_sum = _mentions(r"tota\w+|totaux|tot|\w*gesamt\w*|summe")
says_new = _mentions(
    r"new|daily|weekly|inciden\w+|per (?:day|week)|neu\w*|nouveaux|nuev\w+|nuov\w+|novos|nieuwe?"
)
says_identifier = _mentions(r"u?id|caseid|^(?:case|patient|record|person)(?: no| nr| number)?$")
says_code = _mentions(r"\w*code|codice|codigo|fips|id|iso\d?|abbr\w*")
_says_attribute = _mentions(
    r"aged?|alter|edad|eta|idade|leeftijd|sex|gender|year|month|zip|postcode|code|fips|"
    r"lat|latitude|lon|long|longitude|population|weekday|^(?:index|row|unnamed 0)$"
)
_says_age_band = _mentions(r"\d\d? (?:to )?\d\d?|(?:aged?|under|over) ?\d\d?|\d\d? (?:year|plus)")
is_year = _is(r"(?:epi ?|iso ?|mmwr ?)?year|yr|jahr|annee|ano|anno|jaar")
is_month = _is("month|monat|mois|mes|mese|maand")
is_day = _is(_DAY)
is_count_heading = _is(r"(?:new |total |confirmed |number of )*(?:cases|(?:case )?counts?)|n")
is_total = _mentions(rf"^(?:grand |sub ?)?(?:{_TOTAL})")

# What the columns that tell rows of one date apart, and their labels, may say.
names_everyone = _is(
    rf"(?:\w+ )?(?:{_TOTAL})|total \w+|world|global|national|(?:world|nation|state|city) ?wide|"
    r"alle|tous|todos|(?:all|both)(?: (?:ages?|age groups|sexes|genders|races|persons|people|"
    r"cases|areas|regions|countries|states|counties|districts))?"
)
names_another_measure = _mentions(
    r"deaths?|tests|tested|recovered|hospitali[sz]ations|admissions|rate|percent|cumulative"
)
says_layer = _mentions(
    r"^(?:indicator|variable|metric|measure|version|issue|as of|level|season|granularit\w+)$|"
    r"(?:area|geo\w*|region|location|admin\w*) ?(?:type|level|resolution)|data source"
)


def says_week(heading: str) -> bool:
    return _says_week(heading) and not (_says_weekday(heading) or says_fortnight(heading))


def says_time(heading: str) -> bool:
    if says_count(heading) or says_rate(heading) or says_cumulative(heading):
        return False
    return says_date(heading) or says_day(heading) or says_week(heading) or says_fortnight(heading)


def says_attribute(heading: str) -> bool:
    """Under "age" stand ages, but under "age 0-64" stand counts."""
    return _says_attribute(heading) and not (_says_age_band(heading) or says_count(heading))


def match(wanted: object, names: Collection[str], what: str, advice: str) -> str:
    """The one of `names` that the caller means, whatever its case, accents and punctuation."""
    text = str(wanted)
    if text in names:
        return text
    alike = [name for name in names if plain(name) == plain(text)]
    if len(alike) != 1:
        choices = nearest(text, list(names))
        raise ValueError(f"there is no {what} {wanted!r:.60}; {advice} one of {choices}")
    return alike[0]


def nearest(text: str, names: Sequence[str]) -> str:
    """For a message: the names, with those most like `text` in front if not all can be shown."""
    close = difflib.get_close_matches(text, names[:10_000]) if len(names) > 5 else []
    return quoted(dict.fromkeys([*close, *names]))


def quoted(names: Iterable[str]) -> str:
    """A list for a message, however many and however long the names."""
    return f"[{abridged([f'{name!r:.50}' for name in names])}]"


def abridged(items: Sequence[object]) -> str:
    """The first five items, for a message."""
    return listed([item.date() if isinstance(item, pd.Timestamp) else item for item in items], 5)
