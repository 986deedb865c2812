"""The correction that one measured channel had during an hour, and the checks that it came from."""

from dataclasses import dataclass, field

import numpy as np

from aqdaq.flags import Flag
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.averaging import Averages
from aqdaq.metrology.correction import Policy, lines_at, shares_of_checks
from aqdaq.processing.correction.inputs import ChannelInputs
from aqdaq.processing.correction.pairing import midpoints
from aqdaq.store.adjustments import adjustment_times, completed_times
from aqdaq.store.records import Check, span_points, zero_points


@dataclass(frozen=True)
class HourCorrection:
    """A channel's mean response, and the one line that corrects it as the lines of its minutes did."""

    policy: Policy
    #: These four are None if the hour uses no minute of the channel.
    raw: float | None = None
    b0: float | None = None
    b1: float | None = None
    corrected: float | None = None
    #: Each check that the line rests on, with its share from 0 to 1.
    checks: list[tuple[Check, float]] = field(default_factory=list)


def hour_correction(channel: ChannelInputs, used: Averages) -> HourCorrection:
    """Work out a measured channel's correction over one hour.

    Args:
        channel: Its data over that hour.
        used: The minutes that count in the hour that is explained, which may be another channel's. Each has the weight
            `covered`.
    """
    _, _, settings = channel.periods[0]
    policy: Policy = "none" if channel.is_diagnostic else settings.correction
    adjustments = adjustment_times(channel.annotations, completed_times(channel.checks))
    minutes, weights = _minutes_behind(channel.minutes, used)
    if not len(minutes):
        return HourCorrection(policy)
    times = midpoints(minutes)
    responses = minutes["raw"]
    is_corrected = minutes["flags"] & int(Flag.PRECORRECTED) == 0

    lines = lines_at(times, span_points(channel.checks), policy, adjustments, zero_points(channel.checks))
    b0 = np.where(is_corrected, lines.b0, 0.0)
    b1 = np.where(is_corrected, lines.b1, 1.0)
    mean_response = float(weights @ responses)
    hour_b0, hour_b1 = _one_line(responses, b0, b1, weights)

    usable = [check for check in channel.checks if check.usable]
    with_span = [check for check in usable if not check.zero_only]
    weight_by_minute = weights * is_corrected
    shares: dict[int, float] = {}
    # A check's share in the gain is the one to give, where it has one.
    for checks in [usable] if policy == "zero" else [usable, with_span]:
        check_times = [check.time for check in checks]
        of_each = shares_of_checks(times, check_times, policy, adjustments) @ weight_by_minute
        shares |= {time: float(share) for time, share in zip(check_times, of_each, strict=True) if share > 0}
    return HourCorrection(
        policy=policy,
        raw=mean_response,
        b0=hour_b0,
        b1=hour_b1,
        corrected=(mean_response - hour_b0) / hour_b1,
        checks=[(check, shares[check.time]) for check in usable if check.time in shares],
    )


def _minutes_behind(minutes: Averages, used: Averages) -> tuple[Averages, Floats]:
    """Return the minute that holds the middle of each of `used`, and weights that add up to 1."""
    middles = midpoints(used)
    indices = np.searchsorted(minutes["start"], middles, side="right") - 1
    behind = minutes[indices[indices >= 0]]
    covered = used["covered"][indices >= 0]
    is_found = (middles[indices >= 0] < behind["start"] + behind["length"]) & (behind["covered"] > 0)
    return behind[is_found], covered[is_found] / max(1, covered[is_found].sum())


def _one_line(responses: Floats, b0: Floats, b1: Floats, weights: Floats) -> tuple[float, float]:
    """Return the b0 and b1 that turn the mean response into the mean of the corrected responses.

    With y the responses, and all means weighted:

        1/B1  = mean(1/b1)
        B0/B1 = mean(b0/b1) − mean((y − mean(y))/b1)

    The last term is zero unless the gain changes within the hour, as it does at an adjustment.
    """
    hour_b1 = 1 / float(weights @ (1 / b1))
    deviations = responses - weights @ responses
    from_changing_gain = weights @ (deviations * (1 / b1 - 1 / hour_b1))
    return hour_b1 * float(weights @ (b0 / b1) - from_changing_gain), hour_b1
