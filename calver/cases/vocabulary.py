"""The words that headings use, in English and the main languages of western Europe."""

import re
import unicodedata
from collections.abc import Callable


def plain(text: str) -> str:
    """Lower-case words without accents or punctuation: "NewCases_Día" becomes "new cases dia"."""
    text = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).casefold()
    letters = "".join(c for c in text if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", letters))


def _mentions(words: str) -> Callable[[str], bool]:
    pattern = re.compile(rf"\b(?:{words})\b")
    return lambda heading: bool(pattern.search(plain(heading)))


def _is(words: str) -> Callable[[str], bool]:
    return _mentions(f"^(?:{words})$")


_DAY, _WEEK = "days?|tag|jour|dia|giorno|dag", "week|wk|woche|kw|semaine|semana|settimana"
_COUNT = (
    r"cases|counts?|^n$|freq\w*|confirmed|"
    r"incidence|infections|removals|\w*falle|\w*faelle|anzahl|casos|casi|gevallen"
)

says_date = _mentions(r"dates?|\w*datum|fecha|data|dato|onset")
says_count = _mentions(_COUNT)
says_week = _mentions(rf"(?:epi|iso|mmwr|kalender|melde)?(?:{_WEEK})")
_says_day = _mentions(rf"{_DAY}|time|^t$|step")
_says_rate = _mentions(rf"per|pro|par|por|\d+ (?:{_DAY})|avg|average|mean")
says_cumulative = _mentions(r"a?c?[ck]umul\w*|cum|running|to date|so far")
says_sum = _mentions(r"tota\w+|totaux|\w*gesamt\w*|summe")
says_new = _mentions(
    r"new|daily|weekly|inciden\w+|per (?:day|week)|neu\w*|nouveaux|nuev\w+|nuov\w+|novos|nieuwe?"
)
says_identifier = _mentions(r"u?id|caseid|^(?:case|patient|record|person)(?: no| nr| number)?$")
says_attribute = _mentions(
    r"aged?|alter|edad|eta|idade|leeftijd|sex|gender|year|month|zip|postcode|code|fips|"
    r"lat|latitude|lon|long|longitude|population|weekday|^(?:index|row|unnamed 0)$"
)
is_year = _is(r"(?:epi |iso |mmwr )?year|jahr|annee|ano|anno|jaar")
is_month = _is("month|monat|mois|mes|mese|maand")
is_day = _is(_DAY)
is_total = _mentions(r"^(?:grand |sub ?)?(?:tota\w+|sum|summe|\w*gesamt|overall)")


def says_time(heading: str) -> bool:
    timely = says_date(heading) or says_week(heading) or _says_day(heading)
    return timely and not (says_count(heading) or _says_rate(heading) or says_cumulative(heading))
