"""Time zones, by their abbreviations and as a column's name gives them."""

import re

#: Hours ahead of UTC, for the abbreviations that have one common meaning.
HOURS = dict.fromkeys(["", "z", "utc", "gmt", "ut", "wet"], 0) | {"cet": 1, "cest": 2, "eet": 2}
HOURS |= {"eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
HOURS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "hst": -10, "west": 1}
HOURS |= {"akst": -9, "akdt": -8, "awst": 8, "hkt": 8, "sgt": 8, "sast": 2}
_UNCLEAR = "cst|cdt|ist|bst|ast|adt|sst"  # each has several meanings
_OFFSET = (
    r"(?P<sign>[-+\N{MINUS SIGN}])\s*(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?(?![\d:]|\.\d)"
)
_REGIONS = "Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada"
# In time_est and time_west, these are more likely words.
_WORDS = "est", "wet", "west"
_NAMES = "|".join(name for name in HOURS if len(name) > 1 and name not in _WORDS)
#: A zone at the end of a name, outside brackets.
SUFFIX = rf"[ _,]+({_NAMES}|(?-i:EST)|{_UNCLEAR})(\s*[-+\N{{MINUS SIGN}}]\s*[\d:]+)?"


def zone_in(header: str) -> str | None:
    """The zone that a column's name gives, as pandas names it.

    >>> [zone_in(name) for name in ("Time (JST)", "Date, GMT-3:30", "t [Asia/Tokyo]", "time")]
    ['UTC+09:00', 'UTC-03:30', 'Asia/Tokyo', None]
    """
    offset = re.search(rf"(?i)(?:(?<![a-z])(?:utc?|gmt)|[(\[])\s*{_OFFSET}", header)
    if offset:
        sign = "+" if offset["sign"] == "+" else "-"
        return f"UTC{sign}{int(offset['hours']):02}:{offset['minutes'] or '00'}"
    region = re.search(rf"\b({_REGIONS})/[A-Za-z_/-]+", header)
    if region:
        return region[0]
    if re.search(r"(?i)(utc?|gmt)\s*[-+]", header):  # an offset that is not understood
        return None
    known = [word for word in _marks(header) if word in HOURS]
    return f"UTC{HOURS[known[0]]:+03}:00" if known else None


def unclear_zone_in(header: str) -> str | None:
    """What a name says of its zone, if that is not enough to fix one."""
    if zone_in(header):
        return None
    unclear = re.findall(r"(?i)(?:utc?|gmt)\s*[-+][^)\]]*", header)
    unclear += [word for word in _marks(header) if re.fullmatch(_UNCLEAR, word)]
    return unclear[0].upper() if unclear else None


def _marks(header: str) -> list[str]:
    """The words that may be a zone: those in brackets, and a last one."""
    bracketed = " ".join(re.findall(r"[(\[]([^)\]]*)", header))
    last = re.search(f"{SUFFIX}$", header, re.IGNORECASE)
    words = re.findall(r"\w+", bracketed) + ([last[1]] if last else [])
    return [word.lower() for word in words]
