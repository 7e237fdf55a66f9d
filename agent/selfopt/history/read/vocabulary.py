"""The words that historians and spreadsheets put in headers and in place of values."""

import re

STATUS_WORDS = (
    *("bad input", "i/o timeout", "no data", "bad", "bad data", "calc failed", "comm fail"),
    *("configure", "intf shut", "shutdown", "pt created", "arc off-line", "not connect"),
    *("scan off", "out of serv", "under range", "over range", "no sample", "no result"),
    *("no good data for calculation", "not enough values for calculation"),
    "resize to show all values",
)
STATES = {
    **dict.fromkeys(("true", "on", "active", "open", "running", "yes", "enabled"), 1.0),
    **dict.fromkeys(("false", "off", "inactive", "closed", "stopped", "no", "disabled"), 0.0),
}
WINCC_STOPS = ("$RT_OFF$", "$RT_DIS$", "$RT_ERR$")
WINCC_EVENTS = (*WINCC_STOPS, "$RT_ON$", "$RT_COUNT$")

_TIME = re.compile(
    r"(?:local|utc|gmt|sample|event|source|server|start|elapsed|sim|plant|iptrend|epoch|unix|excel)?"
    r"(?:time(?:stamp)?s?|datetime|date|datum|zeit(?:stempel|punkt)?|uhrzeit|datumzeit|tid|tijd|timestring"
    r"|fecha|hora|fechahora|tiempo|heure|horodatage|temps|dato|tstamp|ts|epoch|elapsed|дата|время"
    r"|时间|日時|時刻)(?:utc|local|gmt|[mun]?s|sec(?:ond)?s?|min(?:ute)?s?|h|hr|hours?|d|days?)?"
)
_TIME_UNITS = {
    "ms": "ms|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "min|mins|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_TAG = re.compile(
    r"(?:pi|historian)?(?:tag|point|item|var|variable|signal|sensor|channel|node)s?(?:name|id|path)?s?"
    r"|names?|path|messstelle|measurement|parameter|field|valuename"
)
_VALUE = re.compile(
    r"(?:float|int|double|real|num|numeric|iptrend|string|var|v)?values?|val|wert|valeur|valor"
)
_UNIT = re.compile(r"(?:ip)?(?:eng|engineering)?units?(?:ofmeasure)?|uom|eu|einheit|unité|unidad")
_DESCRIPTION = re.compile(r"(?:ip)?desc(?:ription|riptor)?s?|beschreibung|comments?|type|min|max")
_SOURCE = re.compile(
    r"(?:site|plant|asset|device|host|location|area|equipment|machine|element|attribute|station"
    r"|reactor|train|line|sensor|channel|tag|field|measurement)s?(?:name|id|path)?|unit(?:name|id)"
)
# Columns that say yes or no: those in which yes is good, and those in which it is bad.
GOOD_FLAGS = "(?:is)?(?:good|valid)|validity|gültigkeit"
BAD_FLAGS = "(?:is)?(?:bad|invalid|questionable|uncertain)"
PERCENTAGES = "conf(?:idence)?|(?:percent|pct)good"  # PHD's and PI's: 100 is good
QUALITY_WORDS = (
    "(?:opc|ww|iptrend|ipinput|ipvalue|data|value)?"
    "(?:quality(?:detail|code|flag|status)?|q?status(?:code)?|qlevel)|dataintegrity"
    f"|{GOOD_FLAGS}|{BAD_FLAGS}|{PERCENTAGES}"
)
_SUMMARY = re.compile(
    r"(?:grand)?totals?|summe?|average|avg|mean|min(?:imum)?|max(?:imum)?|count|stdev"
)
_UNIT_TEXT = re.compile(
    r"(?i)[\[(].*[\])]|.*[%°℃].{0,8}|-|deg ?\w|[kmµ]?(?:pa|bar|psi|w|v|g)[ga]?|ppm\w?|rpm|hz|mm|k|c"
    r"|m[3³]?|kscmh|gpm|[a-z³µ]{1,5}[23]?/(?:s|min|h|hr|d|m[3³]|kg|l|t|mol)"
)


def plain(text: str) -> str:
    """A header without case, punctuation or a part in brackets."""
    return re.sub(r"[\[(].*[\])]|[\W_]", "", text[:300].casefold())


def names_time(text: str) -> bool:
    return bool(_TIME.fullmatch(plain(text))) or plain(text) in ("seconds", "minutes", "hours")


def mentions_time(text: str) -> bool:
    return names_time(text) or bool(re.search("(?i)time|date|stamp|zeit|epoch", text))


def names_tag(text: str) -> bool:
    return bool(_TAG.fullmatch(plain(text)))


def names_value(text: str) -> bool:
    return bool(_VALUE.fullmatch(plain(text)))


def names_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(plain(text)))


def names_description(text: str) -> bool:
    return bool(_DESCRIPTION.fullmatch(plain(text)))


def names_quality(text: str) -> bool:
    return bool(re.fullmatch(QUALITY_WORDS + "|qualität|qual", plain(text)))


def mentions_quality(text: str) -> bool:
    near = r"qual|confid|integr(?:ity|ität)|reliab|substitut|(?:^|valid|good|bad|q)(?:flags?|ity)$"
    return names_quality(text) or bool(re.search(near, plain(text)))


def names_source(text: str) -> bool:
    """Whether a header says where a signal comes from, so that one name may mean several."""
    return bool(_SOURCE.fullmatch(plain(text)))


def names_summary(text: str) -> bool:
    return bool(_SUMMARY.fullmatch(plain(text)))


def is_unit(text: str) -> bool:
    return len(text) <= 20 and bool(_UNIT_TEXT.fullmatch(text))


def unit_in(name: str) -> str | None:
    """The unit in a header such as "TI101 [degC]"."""
    match = re.search(r"\S\s*[\[(]([^\[\]()]*[^\[\]()\d][^\[\]()]*)[\])]$", name[-60:])
    return match[1] if match else None


def time_unit_in(text: str) -> str | None:
    """The unit of a column of elapsed time, from a header such as "Time (h)" or "time_s"."""
    words = re.findall(r"[^\W_]+", text.casefold())
    units = (
        unit for unit, forms in _TIME_UNITS.items() if words and re.fullmatch(forms, words[-1])
    )
    return next(units, None)
