import GTC
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aqdaq.errors import InputError
from aqdaq.metrology.correction import CheckPoint, Gas
from aqdaq.metrology.drift import drift, forecast, stretches, stretches_in
from aqdaq.metrology.verdict import Tolerance
from aqdaq.timebase import DAY

LIMITS = Tolerance(4, 0.05)


def checks(days, zeros=0.0, spans=400.0, low=0, high=400, cylinder=None):
    rows = zip(*(each.tolist() for each in np.broadcast_arrays(days, zeros, spans)), strict=True)
    return [CheckPoint(round(day * DAY), z, s, Gas(low), Gas(high, id=cylinder)) for day, z, s in rows]


def noisy(seed, count=14):
    dice, days = np.random.default_rng(seed), np.arange(count) * 25 / 24
    return days, 10 + 0.1 * days + dice.normal(0, 0.3, count), 400 - 0.8 * days + dice.normal(0, 2, count)


def test_slopes_and_scatter_agree_with_gtc():
    days, zeros, spans = noisy(1)
    result = drift(checks(days, zeros, spans, low=10))
    for values, slope, scatter in (
        (zeros, result.zero_slope, result.zero_scatter),
        (spans, result.span_slope, result.span_scatter),
    ):
        line = GTC.type_a.line_fit(days.tolist(), values.tolist())
        assert (slope, scatter) == pytest.approx((line.slope.x, (line.ssr / 12) ** 0.5))
    assert result.drift_at * result.b1 == pytest.approx(result.span_slope)
    assert result.s_at * result.b1 == pytest.approx(result.span_scatter)


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(0.001, 1000), st.integers(-9000, 9000))
def test_drift_scales_with_the_unit_and_ignores_the_date_and_the_order_of_rows(seed, scale, later):
    days, zeros, spans = noisy(seed)
    plain = drift(checks(days, zeros, spans, 10))
    (stretch,) = stretches(checks(days + later, zeros * scale, spans * scale, 10 * scale, 400 * scale)[::-1])
    moved = drift(stretch)
    assert (moved.drift_at / scale, moved.drift_at_u / scale, moved.drift_b1) == pytest.approx(
        (plain.drift_at, plain.drift_at_u, plain.drift_b1)
    )


def test_a_trendless_walk_is_seldom_called_a_trend_but_a_clear_trend_is():
    dice, days = np.random.default_rng(0), np.arange(30)
    walks = [drift(checks(days, dice.normal(size=30).cumsum())).zero_significant for _ in range(200)]
    trends = [drift(checks(days, days / 3 + dice.normal(size=30))).zero_significant for _ in range(50)]
    assert np.mean(walks) < 0.13
    assert np.mean(trends) > 0.9


def test_a_stretch_ends_at_an_adjustment_and_at_a_change_of_reference():
    points = checks(np.arange(10)) + checks(np.arange(10, 13), cylinder="B") + checks([13], high=390, cylinder="B")
    assert [len(each) for each in stretches(points, [4 * DAY])] == [4, 6, 3, 1]


def test_a_month_reaches_back_within_its_stretch_for_eight_checks():
    points = checks(np.arange(-140, 60, 14))
    assert [[check.time // DAY for check in each] for each in stretches_in(points, [], 0, 30 * DAY)] == [
        list(range(-70, 29, 14))
    ]
    (short,) = stretches_in(points, [-30 * DAY], 0, 30 * DAY)
    assert (drift(short).checks, drift(short).zero_slope) == (5, None)
    assert "needs 8 checks" in drift(short).reason


def test_scatter_is_not_split_where_the_standard_forbids_it():
    days, zeros, spans = noisy(1)
    result = drift(checks(days, spans - 400, zeros + 390))
    assert (result.s_b0, result.s_b1, result.s_at) == (None, None, None)
    assert "eq. 35-37" in result.reason
    assert result.drift_at is not None


def test_responses_that_never_change_have_no_drift_and_a_dead_span_has_no_line():
    steady = drift(checks(np.arange(9), 0.1, 400.1))
    assert (steady.zero_slope, steady.span_slope, steady.span_significant, steady.s_at) == (0, 0, False, None)
    assert "no line" in drift(checks(np.arange(9), 1.0, 1.0)).reason


def test_scatter_is_held_against_the_repeatability_and_uneven_intervals_are_said():
    points = checks(*noisy(1))
    assert [drift(points, repeatability=s).scatter_significant for s in (0.5, 5, None)] == [True, False, None]
    assert (drift(points).equal_intervals, drift(points[:5] + points[6:]).equal_intervals) == (True, False)
    with pytest.raises(InputError, match="same time"):
        drift([points[0], *points])


@pytest.mark.parametrize(
    ("zero_per_day", "gain_per_day", "expected"),
    [
        (0.1, 0, ("zero", 40, False)),
        (-0.1, -0.002, ("span", 25, False)),
        (0.5, 0, ("zero", 9, True)),
        (0.001, 0, None),
        (0, 0, None),
    ],
)
def test_the_forecast_is_the_day_on_which_the_first_trend_reaches_its_limit(zero_per_day, gain_per_day, expected):
    days = np.arange(10)
    found = forecast(checks(days, zero_per_day * days, zero_per_day * days + 400 * (1 + gain_per_day * days)), LIMITS)
    assert (found and (found.cause, found.time / DAY, found.reached)) == expected
