"""The words in which files say whether a value is valid, and the names of the columns that hold them."""

import re
import unicodedata

from aqdaq.exchange.tables.headers import name_key
from aqdaq.flags import Flag

_INVALID = int(Flag.INVALID)


def _meaning(words: str, flags: int) -> dict[str, int]:
    return dict.fromkeys(words.split(), int(flags))


#: The words that say why there is no measurement. Loggers write them in place of the value, too.
CAUSE_BY_WORD = {
    **_meaning("zero zerocheck", Flag.ZERO),
    **_meaning("span spancheck", Flag.SPAN),
    **_meaning("cal calib calibr calibration calibrating zerospan zerospancheck", Flag.ZERO | Flag.SPAN),
    **_meaning("kalibrierung kalibratie calibracion calibrazione etalonnage калибровка", Flag.ZERO | Flag.SPAN),
    **_meaning("purge", Flag.RECOVERY),
    **_meaning("maint maintenance service audit wartung", Flag.MAINTENANCE),
    **_meaning("down fault", Flag.INVALID | Flag.FAULT),
    **_meaning("invalid invld", _INVALID),
}
#: The words that leave no doubt that a value is not valid, in a column of any name.
VOIDING_WORDS = {*CAUSE_BY_WORD, "notvalid", "void", "voided", "rejected", "invalidated", "ungultig"}
VOIDING_WORDS |= {"invalido", "novalido", "nonvalido", "invalide", "nonvalide", "ongeldig", "无效", "無效", "無効"}
VOIDING_WORDS -= {"down", "service"}
_VOIDING_REMARK = re.compile(r"\b(invalid(ated)?|not valid|voided|ungültig)\b")
_FLAGS_BY_WORD = {
    **_meaning("valid validated ok good verified ratified provisional preliminary v na nan gultig", 0),
    **_meaning("valido valide geldig 有效 有効", 0),
    **_meaning("sample sampling ambient measure normal", 0),
    **_meaning("suspect questionable", Flag.SUSPECT),
    **_meaning("bad error fail failed missing nodata", _INVALID),
    **dict.fromkeys(VOIDING_WORDS, _INVALID),
    **CAUSE_BY_WORD,
}

_STATUS = "status|flagged|flags?|validity|validite|(?:in)?valid|(?:un)?gultig|qaqc|qc|qa|quality|статус"
_FILLER = "codes?|name|text|description|data|value|measurement|reading|sample|instrument|analy[sz]er|monitor|is"
_ONLY_STATUS = rf"(?:{_FILLER})*(?:{_STATUS})(?:{_STATUS}|{_FILLER})*"
_STATUS_NAME = re.compile(rf"(.*?){_ONLY_STATUS}|{_ONLY_STATUS}(.*)")
_MAX_NAME_LENGTH = 60


def status_code(cell: str) -> str:
    """Reduce a status cell to the form in which codes are compared: `V` is `v`, and a spreadsheet's `1.0` is `1`."""
    code = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-")
    return re.sub(r"(?<=\d)[.,]0+$", "", code)


def flags_of_word(cell: str) -> int | None:
    """Return the flags that a status cell stands for, or None if it is no known word.

    An empty cell or a dash is valid. Numbers, letters and signs such as `*` differ between networks, so are unknown.
    """
    if not cell.strip("-–— "):
        return 0
    return _FLAGS_BY_WORD.get(name_key(cell))


def is_voiding(cell: str) -> bool:
    """Tell whether a cell is one of `VOIDING_WORDS`, or a remark that says `invalid` or the like."""
    return name_key(cell[:30]) in VOIDING_WORDS or is_voiding_remark(cell)


def is_voiding_remark(cell: str) -> bool:
    """Tell whether a text has `invalid` or the like among its words."""
    return bool(_VOIDING_REMARK.search(cell[:300].lower()))


def unnumbered_key(name: str) -> str:
    """Return a name's lookup key without the number that pandas and R add to a name that repeats."""
    return name_key(re.sub(r"[._]\d+$", "", name))


def status_subject(name: str) -> str | None:
    """Read the name of a column of statuses.

    Returns:
        The lookup key of what the statuses are of: `no2` for `NO2 flag`, and an empty text for `QC Code` or
        `Instrument status`, which are of any value. None if the name is not that of a status.
    """
    key = unnumbered_key(name)
    if len(key) > _MAX_NAME_LENGTH or "%" in name:
        return None
    if match := _STATUS_NAME.fullmatch(key):
        return match[1] or match[2] or ""
    return None


def is_bare_status_name(name: str) -> bool:
    """Tell whether a name starts or ends with a word for a status, and has no general word such as `data` or `code`."""
    subject = status_subject(name)
    return subject is not None and bool(re.fullmatch(f"(?:{_STATUS})+", unnumbered_key(name).replace(subject, "", 1)))
