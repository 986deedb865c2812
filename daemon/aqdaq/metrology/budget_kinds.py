"""The kinds of term in a reference method's uncertainty budget, after EN 14211:2012, Annex F."""

import re
from collections.abc import Collection, Sequence

#: One figure for the whole method, such as a network publishes. It stands for every other kind.
WHOLE_METHOD = "whole-method"

#: Each kind with its name in plain English, in the order of the standard's table.
KIND_NAMES: dict[str, str] = {
    "repeatability": "repeatability",
    "lack-of-fit": "lack of fit",
    "sample-pressure": "sample pressure",
    "sample-temperature": "sample temperature",
    "cabin-temperature": "cabin temperature",
    "voltage": "mains voltage",
    "water": "water vapour",
    "interferents": "other interferents",
    "averaging": "averaging effect",
    "reproducibility": "field reproducibility",
    "zero-drift": "zero drift",
    "span-drift": "span drift",
    "port": "sample port difference",
    "converter": "converter efficiency",
    "span-gas": "span gas",
    "zero-gas": "zero gas",
    WHOLE_METHOD: "whole method",
}

#: What the scatter and drift of zero/span checks measure.
SEEN_BY_CHECKS = frozenset({"repeatability", "zero-drift", "span-drift"})
#: What can reach an analyzer's NOx reading and leave its NO reading alone.
_NOX_ALONE = frozenset({"converter", "interferents"})

_OTHER_NAMES = {
    "lack-of-fit": ("linearity", "non linearity", "nonlinearity"),
    "sample-pressure": ("pressure", "gas pressure", "sample gas pressure"),
    "sample-temperature": ("gas temperature", "sample gas temperature"),
    "cabin-temperature": ("surrounding temperature", "room temperature", "shelter temperature"),
    "voltage": ("supply voltage", "electrical voltage", "line voltage"),
    "water": ("water vapor", "h2o", "humidity"),
    "interferents": ("interferent", "interference", "interferences", "cross sensitivity"),
    "averaging": ("averaging error",),
    "port": ("sample port", "port difference"),
    "span-gas": ("calibration gas",),
    "zero-gas": ("zero air",),
}
_KIND_BY_NAME = {
    name: kind
    for kind, plain_name in KIND_NAMES.items()
    for name in (kind.replace("-", " "), plain_name, *_OTHER_NAMES.get(kind, ()))
}


def kind_named(name: str) -> str | None:
    """Return the kind that a term's name plainly is ("Lack of fit", "gas_temperature"), or None."""
    return _KIND_BY_NAME.get(" ".join(re.findall(r"[^\W_]+", name.casefold())))


def kinds_needed(gas: str | None) -> list[str]:
    """List the kinds that a complete budget for `gas` holds. A quantity that is no gas has no reference method."""
    if gas is None:
        return []
    needed = [kind for kind in KIND_NAMES if kind != WHOLE_METHOD]
    if gas != "NO2":
        needed.remove("converter")
    return needed


def missing_kinds(
    gas: str | None, present: Collection[str | None], of_sources: Sequence[Collection[str | None]] = ()
) -> list[str]:
    """List the kinds that a channel's budget lacks, in the order of `KIND_NAMES`.

    Args:
        gas: The channel's gas, or None.
        present: The kinds that the channel's own terms, checks, gases and converter supply.
        of_sources: For derived NO2, the kinds stated on NOx and those stated on NO, in that order. A kind must be on
            both, unless it can reach NOx alone.
    """
    missing = _lacking(kinds_needed(gas), present)
    if not of_sources:
        return missing
    of_nox, of_no = of_sources
    lacking_on_no = set(_lacking(missing, of_no)) - _NOX_ALONE
    lacking_on_nox = set(_lacking(missing, of_nox))
    return [kind for kind in missing if kind in lacking_on_nox | lacking_on_no]


def _lacking(needed: Sequence[str], present: Collection[str | None]) -> list[str]:
    if WHOLE_METHOD in present:
        return []
    return [kind for kind in needed if kind not in present]
