"""The Jinja environment and its filters. Everything that a template prints is escaped."""

import math
import re
from datetime import datetime
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from aqdaq import __version__, formatting
from aqdaq.metrology.rounding import decimals_for, rounded, with_uncertainty
from aqdaq.sanitize import printable

#: Shown in place of a value that does not exist.
NO_VALUE = "–"
NO_BREAK_SPACE = "\xa0"


def make_environment(extra_templates: Path | None = None) -> Environment:
    """Build the environment. Templates are looked for in `extra_templates` first, and then in web/templates."""
    folders = [Path(__file__).parents[1] / "templates"]
    if extra_templates:
        folders.insert(0, extra_templates)
    environment = Environment(
        loader=FileSystemLoader(folders),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        finalize=_show_control_characters,
    )
    environment.filters |= {
        "number": number,
        "reading": reading,
        "percent": percent,
        "with_uncertainty": with_uncertainty,
        "unit": formatting.unit_sign,
        "when": when,
        "dated": dated,
        "alarm_text": alarm_text,
        "month_name": formatting.month_name,
        "sentence": sentence,
        "segment": segment,
    }
    environment.globals["version"] = __version__
    return environment


def _show_control_characters(value: Any) -> Any:
    """Make control characters visible. An instrument's reply may hold some, and one in a name can reverse the text."""
    if type(value) is not str or value.isprintable():
        return value
    return NO_BREAK_SPACE.join(printable(part) for part in value.split(NO_BREAK_SPACE))


def number(value: float | None, digits: int = 3) -> str:
    """Format a number to `digits` significant digits."""
    if value is None:
        return NO_VALUE
    return formatting.number(value, digits).replace("-", "−")


def reading(value: float | None) -> str:
    """Format a reading to three digits, but at most three decimals: one near zero is no more precise than others."""
    if value is None or not math.isfinite(value):
        return NO_VALUE
    decimals = 3 if value == 0 else decimals_for(value, 3)
    decimals = min(3, max(0, decimals))
    return f"{rounded(value, decimals):f}".replace("-", "−")


def percent(fraction: float | None) -> str:
    """Format 0.975 as `97.5 %`, and 1 as `100 %`."""
    if fraction is None:
        return NO_VALUE
    digits = f"{100 * fraction:.1f}".removesuffix(".0")
    return f"{digits}{NO_BREAK_SPACE}%"


def when(time: str | None, style: Literal["full", "short", "day"] = "full") -> str:
    """Format an ISO time as `21 Dec 2026, 07:41` (full), `21 Dec, 07:41` (short) or `21 Dec 2026` (day)."""
    if time is None:
        return NO_VALUE
    moment = datetime.fromisoformat(time)
    month = formatting.MONTHS[moment.month - 1][:3]
    day = f"{moment.day}{NO_BREAK_SPACE}{month}"
    styles = {
        "full": f"{day}{NO_BREAK_SPACE}{moment:%Y, %H:%M}",
        "short": f"{day}, {moment:%H:%M}",
        "day": f"{day}{NO_BREAK_SPACE}{moment.year}",
    }
    return styles[style]


def dated(text: str, time: str) -> str:
    """Rewrite the ISO times in a text as `when` does. Leave those whose UTC offset is not that of `time`."""
    offset = re.escape(time[-6:])
    pattern = rf"\b\d{{4}}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{{3}})?{offset}"

    def rewrite(match: re.Match[str]) -> str:
        try:
            return when(match[0])
        except ValueError:
            return match[0]

    return re.sub(pattern, rewrite, text)


def alarm_text(text: str, since: str) -> str:
    """Word an alarm that was raised at `since` for the console, where buttons take the place of its commands."""
    without_commands = re.sub(r" If [\w ]+: [\w ]*`[^`]*`\.", "", text)
    with_dates = re.sub(r"\b(\d{4}-\d\d-\d\dT\d\d:\d\d)(?![:\d])", rf"\1:00{since[-6:]}", without_commands)
    return dated(with_dates, since)


def sentence(text: str) -> str:
    """Capitalize the first letter, and leave the others as they are."""
    return text[:1].upper() + text[1:]


def segment(name: str) -> str:
    """Escape a name for use in a URL, as one path segment or one query value."""
    return quote(name, safe="")
