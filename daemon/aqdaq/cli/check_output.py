"""The results of a check, as `aqdaq check` and the demo print them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from aqdaq.cli.output import note, print_table


def print_results(instrument: str, results: Sequence[Mapping[str, Any]]) -> None:
    """Print the result of each channel, as the API describes it, and any further gas levels."""
    fields = ["channel", "zero", "zero_reference", "span", "span_reference", "verdict", "reason"]
    if all(result.get("zero_only") for result in results):
        fields = [field for field in fields if not field.startswith("span")]
    header = [field.replace("_", " ") for field in fields]
    print_table(header, ([result[field] for field in fields] for result in map(_rounded, results)))
    if any(result.get("role") == "monitor" for result in results):
        note("This was a monitor check, so it does not correct the data.")
    _print_levels(results)
    for result in results:
        if result["converter_efficiency"] is not None:
            _offer_efficiency(instrument, round(result["converter_efficiency"], 4), result["time"])
        if any(level["purpose"] == "multipoint" for level in result["levels"]):
            note(f"`aqdaq calibration {result['channel']}` evaluates these levels by ISO 9169.")


def _rounded(result: Mapping[str, Any]) -> Mapping[str, Any]:
    """Round the zero to the last of the six digits that a table shows of the span gas: 0.087 beside 400."""
    if result["zero"] is None or not result["span_reference"]:
        return result
    decimals = 5 - math.floor(math.log10(abs(result["span_reference"])))
    # Adding 0 turns -0.0 into 0.0.
    return {**result, "zero": round(result["zero"], decimals) + 0}


def _offer_efficiency(instrument: str, efficiency: float, time: str) -> None:
    from aqdaq.processing.equipment.titrations import can_be_accepted

    if not can_be_accepted(efficiency):
        print(f"\nConverter efficiency: {efficiency:.4f}. That is not plausible: look at the converter and the gas.")
        return
    print(f"\nConverter efficiency: {efficiency:.4f}. To use it from this titration on, run:")
    print(f"  aqdaq converter {instrument} --efficiency {efficiency:.4f} --at {time} --reason titration")


def _print_levels(results: Sequence[Mapping[str, Any]]) -> None:
    rows = []
    for result in results:
        for level in result["levels"]:
            rows.append([result["channel"], level["gas"], level["reference"], level["response"]])
    if rows:
        print()
        print_table(["channel", "gas", "reference", "response"], rows)
