"""Take a table's instrument, timeframe, basis and date from its path, by the user's pattern."""

import datetime as dt
import re
from collections.abc import Iterator
from functools import cache

from ingest.common.errors import FormatError, UsageError
from ingest.common.wording import did_you_mean
from ingest.formats.table import names

FIELDS = ("instrument", "timeframe", "basis", "date")
Reading = dict[str, str]
"""The text that each of a pattern's fields stands for, in one way of matching it to a path."""

_EXTENSION = re.compile(r"(\.(csv|txt|tsv|parquet))?(\.gz)?\Z", re.IGNORECASE)
_ARCHIVE_EXTENSION = re.compile(r"\.zip!(?=/)", re.IGNORECASE)
_TOKEN = re.compile(r"\{[^{}]*\}|\*+|.", re.DOTALL)
_SYMBOL_OF_A_LENGTH = re.compile(r"\{instrument:(?P<length>[1-9][0-9]?)\}")
_ENDS_LIKE_A_PERIOD = re.compile(r".+(M(1|5|15|30)|H[14]|[DW]1|MN1)")
_SEPARATOR = re.compile(r"([-_. ])")
_YEAR = r"(?:19|20)\d\d"
_PERIOD = re.compile(rf"{_YEAR}([-_.]?[01]\d([-_.]?[0-3]\d)?)?|\d\d[-_.]\d\d[-_.]{_YEAR}")
_KINDS_OF_DATA = (
    "trades", "aggtrades", "quotes", "ticks", "bars", "klines", "candles", "candlestick", "ohlc", "ohlcv",
    "depth", "data", "history", "historical", "prices", "bid", "ask",
)  # fmt: skip
_YEAR_FIRST_FORMATS = ("%Y%m%d", "%Y-%m-%d", "%Y_%m_%d", "%Y.%m.%d", "%Y/%m/%d")
_MONTH_NAME_FORMATS = ("%d%b%Y", "%d-%b-%Y")
_YEAR_LAST_FORMATS = ("%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y", "%d_%m_%Y", "%m_%d_%Y", "%d%m%Y", "%m%d%Y")
_DATE_SHAPE = re.compile(rf"{_YEAR}[-_./]?\d\d[-_./]?\d\d|\d\d[-_.]?(\d\d|[A-Za-z]{{3}})[-_.]?{_YEAR}")
_MAX_MINUTES = 43200  # MetaTrader's month


def without_extension(path: str) -> str:
    return _EXTENSION.sub("", path, count=1)


def check_pattern(pattern: str) -> None:
    """Raise a UsageError for a pattern that is not well formed."""
    for token in _TOKEN.findall(pattern):
        if token in ("{", "}"):
            raise UsageError(f"the name pattern {pattern!r} has a {token} with no partner")
        if token.startswith("{") and token[1:-1] not in FIELDS and not _SYMBOL_OF_A_LENGTH.fullmatch(token):
            hint = did_you_mean(token[1:-1], FIELDS) or f" There are: {', '.join(FIELDS)}."
            raise UsageError(f"a name pattern has no field {token}.{hint}")


def match_path(pattern: str, path: str) -> dict[str, str]:
    """Return the value of each field in a pattern, or raise a FormatError unless it fits in just one way.

    An archive counts as a folder, without its `.zip`.
    """
    tokens = _TOKEN.findall(without_extension(_ARCHIVE_EXTENSION.sub("", pattern.replace(".zip/", "/"))))
    parts = without_extension(_ARCHIVE_EXTENSION.sub("", path)).split("/")
    depths = [tokens.count("/") + 1]
    if "{date}" in tokens:
        depths.append(depths[0] + 2)  # a date may be three folders
    endings = dict.fromkeys("/".join(parts[-depth:]) for depth in depths)
    readings = [reading for ending in endings for reading in _readings(tokens, ending)]
    # The 11 of X-trades-2024-11-15 is no timeframe.
    readings = [
        reading for reading in readings if _has_plain_timeframe(reading) or _has_plausible_symbol(reading)
    ]
    if not readings:
        raise FormatError(f"{next(iter(endings))!r} does not match the name pattern {pattern!r}")

    if "{instrument}{timeframe}" in pattern:
        _refuse_an_unclear_joint(pattern, readings)
    readings = [reading for reading in readings if _has_plain_timeframe(reading)] or readings
    readings = [reading for reading in readings if _has_plausible_symbol(reading)] or readings
    fields = {}
    for field in readings[0]:
        values = sorted({value for reading in readings for value in _values(field, reading[field])})
        if len(values) > 1:
            advice = (
                "Use --select." if field == "date" else "Write more of the name, with ? for any character."
            )
            raise FormatError(
                f"by the name pattern {pattern!r}, its {field} may be {values[0]} or {values[1]}. {advice}"
            )
        fields[field] = values[0]
    return fields


def _refuse_an_unclear_joint(pattern: str, readings: list[Reading]) -> None:
    """EURUSDH1 may be the hours of EURUSD, or the minutes of EURUSDH."""
    for reading in readings:
        joined = reading["instrument"] + reading["timeframe"]
        if _ENDS_LIKE_A_PERIOD.fullmatch(joined):
            raise FormatError(
                f"by the name pattern {pattern!r}, it is unclear where the symbol in {joined!r} ends. "
                "Give its length, as in {instrument:6}."
            )


def _readings(tokens: list[str], text: str) -> list[Reading]:
    """Return each distinct way in which a pattern's tokens match the whole of a text."""

    @cache
    def from_here(position: int, start: int) -> list[Reading]:
        if position == len(tokens):
            return [{}] if start == len(text) else []
        token = tokens[position]
        distinct: dict[tuple[tuple[str, str], ...], Reading] = {}
        follows_a_length = position > 0 and bool(_SYMBOL_OF_A_LENGTH.fullmatch(tokens[position - 1]))
        for end in _possible_ends(token, text, start, follows_a_length):
            for rest in from_here(position + 1, end):
                reading = rest
                if token.startswith("{"):
                    field = token[1:-1].partition(":")[0]
                    piece = text[start:end]
                    if rest.get(field, piece).casefold() != piece.casefold() or not _values(field, piece):
                        continue
                    reading = rest | {field: piece}
                distinct[tuple(reading.items())] = reading
        return list(distinct.values())

    return from_here(0, 0)


def _possible_ends(token: str, text: str, start: int, is_start_certain: bool) -> Iterator[int]:
    """Yield each place at which a token that starts here could end."""
    folder_end = (text + "/").index("/", start)
    sized = _SYMBOL_OF_A_LENGTH.fullmatch(token)
    if token.startswith("*"):
        yield from range(start, folder_end + 1)
    elif sized:
        if start + int(sized["length"]) <= folder_end:
            yield start + int(sized["length"])
    elif token.startswith("{"):
        last_end = len(text) if token == "{date}" else folder_end
        starts_in_a_word = not is_start_certain and _splits_a_word(text, start)
        for end in range(start + 1, last_end + 1):
            if token != "{timeframe}" or not (starts_in_a_word or _splits_a_word(text, end)):
                yield end
    elif token == "?":
        if start < folder_end:
            yield start + 1
    elif text[start : start + 1].casefold() == token.casefold():
        yield start + 1


def _splits_a_word(text: str, position: int) -> bool:
    """Return whether a position is between two digits or two letters. EURUSD240 is not EURUS and D240."""
    pair = text[position - 1 : position + 1]
    return 0 < position < len(text) and (pair.isdigit() or pair.isalpha())


def _values(field: str, text: str) -> list[str]:
    """Return all that a piece of a path may mean as a field: nothing, one value, or two dates."""
    if field == "instrument":
        return [text] if text.isprintable() and text.strip() == text else []
    if field == "basis":
        return [basis for basis in names.BASES if text.lower() in (basis, f"{basis}s")]
    if field == "date":
        return _dates(text)
    timeframe = _timeframe(text)
    return [timeframe] if timeframe else []


def _dates(text: str) -> list[str]:
    dates = []
    if _DATE_SHAPE.fullmatch(text):
        for date_format in (*_YEAR_FIRST_FORMATS, *_MONTH_NAME_FORMATS, *_YEAR_LAST_FORMATS):
            try:
                date = dt.datetime.strptime(text, date_format).date()
            except ValueError:
                continue
            if re.fullmatch(_YEAR, str(date.year)):
                dates.append(date.isoformat())
    return dates


def _timeframe(text: str) -> str | None:
    from ingest.formats.table.parsing.words import timeframe_of  # loads Arrow's compute module

    if text.strip() != text:
        return None
    if text.isdigit() and (text.startswith("0") or _PERIOD.fullmatch(text) or int(text) > _MAX_MINUTES):
        return None  # part of a date
    if text.lower() in ("second", "minute"):
        return timeframe_of(f"1 {text}")
    # Dukascopy writes 1_M for a minute, and 1_D for a day.
    count, _, letter = text.partition("_")
    if count.isdigit() and len(letter) == 1:
        return timeframe_of(count + letter.lower())
    return timeframe_of(text)


def _is_plain_timeframe(text: str) -> bool:
    """Return whether a text can only be a timeframe. A bare number or letter may be part of anything."""
    return len(text) > 1 and not text.isdigit() and _timeframe(text) is not None


def _has_plain_timeframe(reading: Reading) -> bool:
    return "timeframe" not in reading or _is_plain_timeframe(reading["timeframe"])


def _has_plausible_symbol(reading: Reading) -> bool:
    symbol = reading.get("instrument", "")
    *first_words, last_word = _SEPARATOR.split(symbol)
    if first_words and last_word.isdigit() and _timeframe(f"{last_word}_{reading.get('timeframe')}"):
        return False  # The 4 of EURUSD_4_Hour belongs to the timeframe.
    return not _is_no_symbol(symbol)


def _is_no_symbol(name: str) -> bool:
    """Return whether a name has several words, of which one is a date, a timeframe or a kind of data."""
    words = _SEPARATOR.split(name)[::2]
    # A symbol may start with anything that has no day in it, as 2020.HK and M1.SI do.
    return len(words) > 1 and (any(map(_describes_data, words[1:])) or bool(_dates(words[0])))


def _describes_data(word: str) -> bool:
    return bool(_PERIOD.fullmatch(word)) or _is_plain_timeframe(word) or word.lower() in _KINDS_OF_DATA


def suggestion_note(name: str) -> str | None:
    """Return a note with a pattern that fits a file's name, if that name plainly is not a symbol."""
    if not _is_no_symbol(name):
        return None
    note = f"its symbol is its name, {name}."
    for pattern in _likely_patterns(name):
        try:
            symbol = match_path(pattern, name)["instrument"]
        except FormatError:
            continue
        return f"{note} For {symbol}, pass --name-pattern '{pattern}', or give another with --instrument."
    return f"{note} Give another with --instrument, or take it from the path with --name-pattern."


def _likely_patterns(name: str) -> Iterator[str]:
    """Yield patterns that take a name's first ordinary words for the symbol, the most general first."""
    pieces = _SEPARATOR.split(re.sub(r"[{}']", "?", name))  # words, with a separator between each two
    is_ordinary = [not _describes_data(word) and not word.isdigit() for word in pieces[::2]]
    if pieces[0].isdigit() and not _PERIOD.fullmatch(pieces[0]):
        is_ordinary[0] = True  # as in 7203_daily
    if True not in is_ordinary:
        return
    first_word = is_ordinary.index(True)
    end_word = [*is_ordinary, False].index(False, first_word)
    before = re.sub(r"\d", "?", "".join(pieces[: 2 * first_word]))
    after = pieces[2 * end_word - 1 :]

    for position, word in enumerate(after):
        # The M1 of 1_M1 would be no timeframe, nor the Hour of 4_Hour a whole one.
        if _is_plain_timeframe(word) and not (position > 1 and after[position - 2].isdigit()):
            after[position] = "{timeframe}"
        elif word.lower() in ("bid", "ask"):
            after[position] = "{basis}"
    rest = re.sub(r"\d", "?", "".join(after))
    yield before + "{instrument}" + re.sub(r"\?[-_. ?]*\Z", "*", rest)
    yield before + "{instrument}" + rest
