"""Reading many stored checks at once. A report reads a year of them for each channel."""

import json
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from aqdaq.store.records import Check

_FIELDS = {field.name for field in fields(Check)}
#: The fields that hold objects. Most checks have the same as the check before.
_NESTED_FIELDS = ("zero_gas", "span_gas", "tolerance", "levels", "replaced_span")


def parse_checks(details: Iterable[str]) -> list[Check]:
    """Return `Check.from_json` of each of these JSON texts, in half the time."""
    checks = []
    model: _Model | None = None
    for data in json.loads(f"[{','.join(details)}]"):
        if model and model.fits(data):
            checks.append(model.check_with(data))
        else:
            check = Check.from_json(data)
            checks.append(check)
            model = _Model(check, data)
    return checks


class _Model:
    """A check that was read in full. Later ones share its gases and limits, which are immutable."""

    def __init__(self, check: Check, data: dict[str, Any]) -> None:
        self._objects = {name: getattr(check, name) for name in _NESTED_FIELDS}
        self._nested_data = list(map(data.get, _NESTED_FIELDS))

    def fits(self, data: dict[str, Any]) -> bool:
        """Tell whether `data` has every field, unlike a check of release 0.1.0, and this one's nested fields."""
        return data.keys() == _FIELDS and list(map(data.get, _NESTED_FIELDS)) == self._nested_data

    def check_with(self, data: dict[str, Any]) -> Check:
        """Make the check of `data`, which `fits`, without calling its constructor.

        That of a frozen class sets its 25 fields one by one, which makes reading a check 1.6 times as slow. It does
        nothing else, as a test ensures, and `data` gives every field.
        """
        check = object.__new__(Check)
        vars(check).update(data | self._objects)
        return check
