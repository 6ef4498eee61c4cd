"""Reading one date from its text. Nothing is guessed: a date that can be read in two ways gives both."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {"sept": 9} | {
    spelling: number for number, month in enumerate(_MONTHS, start=1) for spelling in (month, month[:3])
}
_TIME = r"(?:(?:T|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?)?"
_YEAR = r"(?P<year>\d{4})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_MONTH_NAME = r"(?P<month>[a-z]+)\.?"
_YEAR_FIRST = rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
_YEAR_LAST = rf"(?P<day>\d\d?)(?:[-/]|\. ?)(?P<month>\d\d?)(?:[-/]|\. ?){_YEAR}"  # or the month first
_CERTAIN_FORMS = (_YEAR_FIRST, rf"{_DAY}[- ]{_MONTH_NAME},?[- ]{_YEAR}", rf"{_MONTH_NAME} {_DAY},? {_YEAR}")
_SHORT_YEAR = r"\d\d?([-/.])\d\d?\1\d\d|\d\d?[- ][a-z]{3}[- ]\d\d"
# fromisoformat takes any character between a date and its time, and so would read many a long number as a date.
_ISO_START = re.compile(r"(?:\d{4}-\d\d-\d\d|\d{8})(?:[T ]|$)")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


@dataclass(frozen=True)
class WrittenDate:
    """Days since 1970 under each order of day and month; None under an order that gives no date."""

    day_first: float | None
    month_first: float | None

    @property
    def is_date(self) -> bool:
        return self.day_first is not None or self.month_first is not None


def read_date(text: str) -> WrittenDate:
    """A time of day is a fraction of a day. One with no time zone counts as UTC."""
    if _ISO_START.match(text):
        with suppress(ValueError):
            days = _days_since_epoch(datetime.datetime.fromisoformat(text))
            return WrittenDate(days, days)
    for form in _CERTAIN_FORMS:
        if match := re.fullmatch(form + _TIME, text, re.IGNORECASE):
            certain = _days_of(match, day=match["day"], month=match["month"])
            return WrittenDate(certain, certain)
    if match := re.fullmatch(_YEAR_LAST + _TIME, text, re.IGNORECASE):
        return WrittenDate(
            day_first=_days_of(match, day=match["day"], month=match["month"]),
            month_first=_days_of(match, day=match["month"], month=match["day"]),
        )
    return WrittenDate(None, None)


def has_short_year(text: str) -> bool:
    """Such as 03/04/25, in which any of the three numbers could be the year."""
    return re.fullmatch(f"(?:{_SHORT_YEAR}){_TIME}", text, re.IGNORECASE) is not None


def _days_of(match: re.Match[str], *, day: str, month: str) -> float | None:
    hour = int(match["hour"] or 0)
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    try:
        month_number = _MONTH_NUMBERS.get(month.lower()) or int(month)
        moment = datetime.datetime(int(match["year"]), month_number, int(day), hour, int(match["minute"] or 0))
        return _days_since_epoch(moment + datetime.timedelta(seconds=float(match["second"] or 0)))
    except (ValueError, OverflowError):
        return None


def _days_since_epoch(moment: datetime.datetime) -> float:
    zoned = moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
    return (zoned - _EPOCH) / datetime.timedelta(days=1)
