"""The ways in which people write a number.

The patterns keep to the syntax that Python's `re` and Arrow's RE2 share, so that one grammar serves for a single
value in a model file and for a whole column.
"""

import re
import unicodedata

BLANK_WORDS = ("", "na", "n/a", "nan", "null", "?", "-", "#n/a", "<na>", "n.a.", "\u2013", "\u2014", "\u2212")

_LONGEST = 400  # characters; the largest float has 309 digits
_SIGNS = "$€£¥¢₹₽₩₺₪₫₴₦₱฿￥円元"
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR"
CURRENCY = rf"(?:(?:US|CA|AU|NZ|HK|[ACR])\$|[{_SIGNS}]|{_CODES}|kr\.?|zł|Kč)"

# As East Asian keyboards type them. Normalising any other text would turn 10² into 102.
FULL_WIDTH = "^[ -~\uff01-\uff5e\uffe5\u2212円元]*$"

# Applied in order, these leave a sign, digits, separators and an exponent.
SPELLINGS = (
    ("[\u2212\u2010\u2011\u2012\u2013\u2014]", "-"),
    ("[\u00a0\u2007\u2009\u202f]", " "),
    ("\u2019", "'"),
    (rf"^([+-]?) *{CURRENCY} *([^ ])", r"\1\2"),
    (rf"([0-9.)]) *{CURRENCY}$", r"\1"),
    (rf"^\( *(?:{CURRENCY} *)?([0-9.,' ]*[0-9])(?: *{CURRENCY})? *\)$", r"-\1"),  # an accountant's minus
    (r"^([+-]) +", r"\1"),
)


def _grammar(decimal: str, thousands: str) -> str:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+" for mark in (thousands, " ", "'"))
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    ordinary = rf"(?:[0-9]+(?:{decimal}[0-9]*)?|{decimal}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    return rf"^[+-]?(?:{ordinary}|(?:{grouped}{lakhs})(?:{decimal}[0-9]*)?)$"


GRAMMAR = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}  # by decimal mark
GROUPING = {".": "[, ']", ",": "[. ']"}
INFINITY = r"^[+-]?(?:\.?[iI][nN][fF](?:inity)?|∞)$"


def respelled(text: str) -> str:
    text = text.strip()
    if re.match(FULL_WIDTH, text):
        text = unicodedata.normalize("NFKC", text)
    for pattern, replacement in SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return text


def looks_numeric(text: str) -> bool:
    """Whether this is a number under either decimal mark."""
    if len(text) > _LONGEST:
        return False
    bare = respelled(text)
    return any(re.match(grammar, bare) for grammar in GRAMMAR.values())


def parse_number(text: str) -> float | None:
    """A number from a model file, where the decimal mark is a point. None for anything else, and for "1,200"."""
    if len(text) > _LONGEST:
        return None
    bare = respelled(text)
    if re.match(INFINITY, bare):
        return float("-inf" if bare.startswith("-") else "inf")
    if not re.match(GRAMMAR["."], bare) or ("," in bare and re.match(GRAMMAR[","], bare)):
        return None
    return float(re.sub(GROUPING["."], "", bare))
