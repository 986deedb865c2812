"""The steps of correction that need no database, on inputs made by hand. Times count from 0."""

from dataclasses import replace

import numpy as np
import pytest

from aqdaq.config.channels import ChannelSettings
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import AVERAGE, READING
from aqdaq.metrology.correction import Gas
from aqdaq.metrology.verdict import Tolerance
from aqdaq.processing.annotations import annotate_readings
from aqdaq.processing.correction.compute import corrected_hours, corrected_minutes
from aqdaq.processing.correction.differences import differences
from aqdaq.processing.correction.inputs import ChannelInputs, CorrectionInputs, No2Inputs, NoxInputs, SourceInputs
from aqdaq.processing.equipment.efficiency import Efficiency, EfficiencyPeriod
from aqdaq.processing.failed_check_rule import DoubtfulRange, failure_ranges, merged, undecided_ranges
from aqdaq.processing.minutes import average_readings
from aqdaq.store.records import Annotation
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND
from tests.support.checks import make_check

NAN = np.nan
INVALIDATED = Flag.INVALID | Flag.EDITED


def rows(values, start=0, length=MINUTE, covered=None, flags=0):
    made = np.zeros(len(values), AVERAGE)
    made["start"] = start + length * np.arange(len(values))
    made["length"] = length
    made["value"] = made["raw"] = values
    made["covered"] = np.where(np.isnan(made["raw"]), 0, length) if covered is None else covered
    made["flags"] = flags
    return made


def readings(values, interval, flags=0):
    made = np.zeros(len(values), READING)
    made["time"] = interval * np.arange(len(values))
    made["value"] = values
    made["flags"] = flags
    made["interval"] = interval
    return made


def channel(minutes, correction="none", checks=(), annotations=(), purged_before=EARLIEST):
    periods = [(0, DAY, ChannelSettings(unit="ppb", correction=correction))]
    return ChannelInputs(0, DAY, minutes, periods, list(checks), list(annotations), purged_before, is_diagnostic=False)


def inputs(own, converter_periods=(), doubtful_ranges=()):
    return CorrectionInputs(0, own, list(converter_periods), list(doubtful_ranges))


def always(efficiency):
    return [EfficiencyPeriod(0, DAY, Efficiency(efficiency, None))]


def no2_from(no, nox, efficiency=1.0, no_factor=1.0):
    period = No2Inputs(
        0, DAY, always(efficiency), SourceInputs("no", channel(no), no_factor), SourceInputs("nox", channel(nox), 1.0)
    )
    return inputs(channel(rows([])), [period])


def check(time, zero=0, span=400, **fields):
    return make_check(time, "no", zero, span, Gas(0), Gas(400), Tolerance(4, 0.05), **fields)


def annotation(kind, start, end, made=DAY, revision=5):
    return Annotation("no", start, end, kind, "a reason", "ada", made, revision)


def bounds(ranges):
    return [(doubt.start, doubt.end) for doubt in ranges]


def assert_values(actual, expected):
    np.testing.assert_allclose(actual, expected)


# NO2 and NOx


def test_no2_has_the_lesser_of_the_coverages_of_no_and_nox():
    no = rows([10, 10], covered=[20 * SECOND, MINUTE])
    nox = rows([30, 30], covered=[MINUTE, 40 * SECOND])
    assert corrected_minutes(no2_from(no, nox))["covered"].tolist() == [20 * SECOND, 40 * SECOND]


def test_an_hour_of_no2_is_invalid_if_no_covers_too_little_of_it():
    (hour,) = corrected_hours(no2_from(rows([10] * 60, covered=30 * SECOND), rows([30] * 60)))
    assert hour["covered"] == 30 * MINUTE
    assert np.isnan(hour["value"])


def test_no2_has_the_flags_of_both_and_its_raw_value_is_the_plain_difference():
    no = rows([5], flags=Flag.WARNING)
    nox = rows([30], flags=Flag.BACKFILL)
    (minute,) = corrected_minutes(no2_from(no, nox, efficiency=0.8, no_factor=2))
    assert (minute["value"], minute["raw"]) == (25, 20)
    assert minute["flags"] == Flag.WARNING | Flag.BACKFILL


def test_the_converter_efficiency_is_not_applied_to_nox_that_came_already_corrected():
    nox = rows([30, 30], flags=[Flag.PRECORRECTED, 0])
    assert corrected_minutes(no2_from(rows([10, 10]), nox, efficiency=0.8))["value"].tolist() == [20, 25]


@pytest.mark.parametrize(("no_minutes", "count"), [(6, 1), (7, 0), (60, 0)])
def test_rows_of_no_and_nox_pair_only_if_their_lengths_differ_by_a_minute_at_most(no_minutes, count):
    no = rows([10], length=no_minutes * MINUTE)
    assert len(corrected_minutes(no2_from(no, rows([30], length=5 * MINUTE)))) == count


@pytest.mark.parametrize(("no_starts", "paired"), [([0], [0]), ([2], [2]), ([1, 3], [1, 3]), ([], [])])
def test_no2_is_made_only_for_the_minutes_that_have_no(no_starts, paired):
    no = rows([10] * 4)[no_starts]
    assert (corrected_minutes(no2_from(no, rows([30] * 4)))["start"] // MINUTE).tolist() == paired


def test_a_row_of_nox_pairs_with_the_row_of_no_that_holds_its_midpoint():
    no = rows([10, 20], length=2 * MINUTE)
    nox = rows([50, 50], start=MINUTE, length=2 * MINUTE)
    assert corrected_minutes(no2_from(no, nox))["value"].tolist() == [30]


@pytest.mark.parametrize("annotated", ["no", "nox"])
@pytest.mark.parametrize(
    ("start_s", "end_s"), [(0, 600), (1200, 1800), (1230, 1815), (1210, 1250), (20, 610), (3570, 7200)]
)
def test_an_hourly_reading_that_an_annotation_cuts_still_pairs_with_the_other_gas(annotated, start_s, end_s):
    invalid = annotation("invalid", start_s * SECOND, end_s * SECOND)
    sources = {}
    for name, value in (("no", 10), ("nox", 30)):
        annotations = [invalid] if name == annotated else []
        minutes = average_readings(readings([value], HOUR), annotations, 0, DAY, 0)
        sources[name] = SourceInputs(name, channel(minutes, annotations=annotations), 1.0)
    (hour,) = corrected_hours(inputs(channel(rows([])), [No2Inputs(0, DAY, always(0.8), **sources)]))
    assert (hour["value"], hour["covered"]) == (25, HOUR - (min(end_s, 3600) - start_s) * SECOND)


def test_nox_regains_the_converters_loss_only_within_the_derivation_and_where_no_is_valid():
    no = SourceInputs("no", channel(rows([10, NAN, 10], start=MINUTE, flags=Flag.PROVISIONAL | Flag.WARNING)), 1.0)
    nox = channel(rows([30, 30, 30, 30, 30], flags=[0, 0, 0, Flag.PRECORRECTED, 0]))
    minutes = corrected_minutes(inputs(nox, [NoxInputs(MINUTE, 4 * MINUTE, always(0.8), no)]))
    assert minutes["value"].tolist() == [30, 35, 30, 30, 30]
    assert minutes["flags"].tolist() == [0, Flag.PROVISIONAL, Flag.UNCORRECTED, Flag.PRECORRECTED, 0]


def test_imported_no2_is_used_where_it_came_corrected_or_none_is_derived():
    derived = no2_from(rows([10, 10], length=HOUR), rows([30, 30], length=HOUR))
    imported = channel(rows([7, 8, 9], length=HOUR, flags=[0, Flag.PRECORRECTED, 0]))
    assert corrected_hours(replace(derived, own=imported))["value"].tolist() == [20, 8, 9]


def test_an_invalid_annotation_on_no2_excludes_each_minute_that_it_touches():
    own = channel(rows([]), annotations=[annotation("invalid", MINUTE, 2 * MINUTE + 1)])
    minutes = corrected_minutes(replace(no2_from(rows([10] * 4), rows([30] * 4)), own=own))
    assert_values(minutes["value"], [20, NAN, NAN, 20])
    assert_values(minutes["raw"], [20, NAN, NAN, 20])
    assert minutes["covered"].tolist() == [MINUTE, 0, 0, MINUTE]
    assert minutes["flags"].tolist() == [0, INVALIDATED, INVALIDATED, 0]


def test_no2_between_two_invalid_ranges_stays_valid_and_a_note_changes_nothing():
    annotations = [
        annotation("invalid", 0, SECOND),
        annotation("invalid", 2 * MINUTE, 3 * MINUTE),
        annotation("note", 0, HOUR),
    ]
    derived = no2_from(rows([10] * 3, flags=Flag.EDITED), rows([30] * 3))
    minutes = corrected_minutes(replace(derived, own=channel(rows([]), annotations=annotations)))
    assert_values(minutes["value"], [NAN, 20, NAN])


# Checks and adjustments


@pytest.mark.parametrize(
    ("adjusted_at", "expected"),
    [
        # The check has tested the new calibration: it corrects only what follows.
        (HOUR, [50, 48]),
        # It has tested the old one: the zero is interpolated up to it, and nothing corrects what follows.
        (HOUR + 1, [49, 50]),
    ],
)
def test_a_check_at_the_instant_of_an_adjustment_lies_after_it(adjusted_at, expected):
    checks = [check(0), check(HOUR, zero=2, span=402)]
    adjustment = annotation("adjusted", adjusted_at, adjusted_at)
    own = channel(rows([50, 50], length=HOUR), "interpolate", checks, [adjustment])
    assert_values(corrected_hours(inputs(own))["value"], expected)


@pytest.mark.parametrize(
    ("adjusted_at", "expected"), [(3 * HOUR, (3 * HOUR, 5 * HOUR)), (3 * HOUR + 1, (HOUR, 3 * HOUR + MINUTE))]
)
def test_a_failed_check_at_the_instant_of_an_adjustment_lies_after_it(adjusted_at, expected):
    checks = [check(HOUR), check(3 * HOUR, span=300), check(5 * HOUR)]
    assert bounds(failure_ranges(checks, [adjusted_at])) == [expected]


def test_a_good_check_at_the_instant_of_an_adjustment_ends_the_doubt_at_that_adjustment_and_not_an_earlier_one():
    checks = [check(HOUR), check(3 * HOUR, span=300), check(5 * HOUR)]
    assert bounds(failure_ranges(checks, [4 * HOUR, 5 * HOUR])) == [(HOUR, 5 * HOUR)]
    assert bounds(failure_ranges(checks, [4 * HOUR, 5 * HOUR + 1])) == [(HOUR, 4 * HOUR)]


def test_only_values_that_aqdaq_corrects_are_flagged_uncorrected_or_provisional():
    minutes = rows([50, NAN, 50] * 2, flags=[0, 0, Flag.PRECORRECTED] * 2)
    corrected = corrected_minutes(inputs(channel(minutes, "interpolate", [check(3 * MINUTE, zero=2, span=402)])))
    assert_values(corrected["value"], [50, NAN, 50, 48, NAN, 50])
    assert corrected["flags"].tolist() == [
        Flag.UNCORRECTED,
        0,
        Flag.PRECORRECTED,
        Flag.PROVISIONAL,
        0,
        Flag.PRECORRECTED,
    ]


def test_a_diagnostic_is_never_corrected():
    own = replace(channel(rows([50]), "hold", [check(0, zero=2, span=402)]), is_diagnostic=True)
    assert corrected_minutes(inputs(own))["value"].tolist() == [50]


def test_computing_leaves_its_inputs_as_they_were():
    own = channel(rows([50, 50]), "hold", [check(0, zero=2, span=402)])
    corrected_hours(inputs(own, doubtful_ranges=[DoubtfulRange(0, MINUTE, (), invalidates=True)]))
    assert own.minutes.tolist() == rows([50, 50]).tolist()


# Failed checks


@pytest.mark.parametrize(
    ("invalidates", "values", "flag"), [(True, [1, NAN, 3], Flag.FAILED_CHECK), (False, [1, 2, 3], Flag.SUSPECT)]
)
def test_a_row_is_in_doubt_if_its_midpoint_is(invalidates, values, flag):
    doubt = DoubtfulRange(3 * MINUTE, 5 * MINUTE, (), invalidates)
    minutes = corrected_minutes(inputs(channel(rows([1, 2, 3], length=2 * MINUTE)), doubtful_ranges=[doubt]))
    assert_values(minutes["value"], values)
    assert minutes["flags"].tolist() == [0, flag, 0]


def test_an_hour_that_is_valid_without_its_doubtful_minutes_is_not_flagged():
    own = channel(rows([10] * 45 + [50] * 45 + [90] * 30, flags=Flag.COARSE))
    doubt = DoubtfulRange(45 * MINUTE, 90 * MINUTE, (), invalidates=True)
    hours = corrected_hours(inputs(own, doubtful_ranges=[doubt]))
    assert_values(hours["value"], [10, NAN])
    assert hours["raw"].tolist() == [10, 70]
    assert hours["covered"].tolist() == [45 * MINUTE, 30 * MINUTE]
    assert hours["flags"].tolist() == [0, Flag.FAILED_CHECK | Flag.INCOMPLETE]


def test_a_doubtful_range_is_rounded_inwards_to_whole_minutes():
    checks = [check(HOUR + SECOND), check(3 * HOUR, span=300), check(5 * HOUR + 59 * SECOND)]
    assert bounds(failure_ranges(checks)) == [(HOUR + MINUTE, 5 * HOUR)]


def test_the_minute_of_a_failure_is_always_in_doubt():
    checks = [check(HOUR + SECOND), check(HOUR + 20 * SECOND, span=300), check(HOUR + 40 * SECOND)]
    assert bounds(failure_ranges(checks)) == [(HOUR, HOUR + MINUTE)]


def test_the_doubt_starts_at_the_last_of_several_adjustments():
    checks = [check(HOUR), check(5 * HOUR, span=300)]
    assert bounds(failure_ranges(checks, [2 * HOUR, 3 * HOUR])) == [(3 * HOUR, LATEST)]


def test_an_invalid_annotation_is_cut_out_of_a_doubtful_range():
    checks = [check(HOUR), check(5 * HOUR, span=300), check(6 * HOUR)]
    ranges = undecided_ranges(checks, [annotation("invalid", 2 * HOUR, 3 * HOUR), annotation("valid", DAY, 2 * DAY)])
    assert bounds(ranges) == [(HOUR, 2 * HOUR), (3 * HOUR, 6 * HOUR)]


def test_ranges_that_touch_are_joined_and_one_that_invalidates_wins():
    first = check(1, span=300)
    second = check(2, span=300)
    ranges = merged(
        [
            DoubtfulRange(20, 30, (second,), invalidates=True),
            DoubtfulRange(10, 20, (first,), invalidates=True),
            DoubtfulRange(10, 40, (), invalidates=False),
        ]
    )
    assert ranges == [DoubtfulRange(10, 30, (first, second), True), DoubtfulRange(30, 40, (), False)]


@pytest.mark.parametrize(
    ("made", "revision", "is_decided"), [(3 * HOUR, 8, True), (3 * HOUR - 1, 8, False), (DAY, 7, False)]
)
def test_a_valid_annotation_decides_a_failure_only_once_that_has_happened_and_is_imported(made, revision, is_decided):
    failed = check(3 * HOUR, span=300, imported_by=7)
    ranges = undecided_ranges([check(HOUR), failed], [annotation("valid", 0, LATEST, made, revision)])
    assert bounds(ranges) == ([] if is_decided else [(HOUR, LATEST)])


# Annotations


def test_where_readings_are_purged_a_minute_that_was_edited_before_is_excluded_only_if_all_of_it_is_invalid():
    minutes = rows([1, 2, 3, 4], flags=[Flag.EDITED, Flag.EDITED, 0, 0])
    annotations = [annotation("invalid", 1, 2 * MINUTE + 1), annotation("invalid", 3 * MINUTE, 4 * MINUTE)]
    own = channel(minutes, annotations=annotations, purged_before=3 * MINUTE)
    assert_values(corrected_minutes(inputs(own))["value"], [1, NAN, NAN, 4])


def test_a_valid_annotation_restores_fault_and_maintenance_readings_but_no_span_gas_and_no_missing_value():
    flags = [Flag.INVALID | Flag.FAULT, Flag.MAINTENANCE, Flag.SPAN, Flag.INVALID, 0]
    annotated = annotate_readings(readings([1, 2, 3, NAN, 5], MINUTE, flags), [annotation("valid", 0, HOUR)])
    assert annotated["flags"].tolist() == [Flag.EDITED | Flag.FAULT, Flag.EDITED, Flag.SPAN, Flag.INVALID, 0]


def test_a_valid_annotation_over_an_invalid_one_only_takes_that_back():
    annotations = [annotation("invalid", 0, MINUTE), annotation("valid", 0, HOUR)]
    annotated = annotate_readings(readings([1, 2], MINUTE, Flag.MAINTENANCE), annotations)
    assert annotated["flags"].tolist() == [Flag.MAINTENANCE, Flag.EDITED]


def test_an_invalid_annotation_cuts_a_reading_and_only_minutes_in_the_range_are_returned():
    annotations = [annotation("invalid", MINUTE + 15 * SECOND, 2 * MINUTE)]
    (minute,) = average_readings(readings([1, 2, 3], MINUTE), annotations, MINUTE, 2 * MINUTE, 0)
    assert (minute["value"], minute["covered"]) == (2, 15 * SECOND)


def test_an_annotation_just_before_the_range_applies_to_a_reading_that_reaches_into_it():
    late = readings([1], MINUTE, Flag.CLOCK)
    late["time"] = HOUR - 30 * SECOND
    assert len(average_readings(late, [], HOUR, 2 * HOUR, 0)) == 1
    assert len(average_readings(late, [annotation("invalid", 0, HOUR - SECOND)], HOUR, 2 * HOUR, 0)) == 0


def test_a_reading_with_a_wrong_time_belongs_to_no_minute():
    flags = [Flag.CLOCK, Flag.CLOCK | Flag.INVALID, Flag.INVALID]
    minutes = average_readings(readings([1, 2, 3], MINUTE, flags), [], 0, HOUR, 0)
    assert minutes["start"].tolist() == [0, 2 * MINUTE]


# What is written


def test_rows_that_are_new_changed_or_gone_are_found():
    stored = rows([1, 2, NAN, 0, 5])
    new = rows([2 + 1e-13, NAN, 0, 5.001, 6], start=MINUTE)
    is_changed, removed = differences(stored, new)
    assert is_changed.tolist() == [False, False, False, True, True]
    assert removed.tolist() == [0]


@pytest.mark.parametrize("value", [1e-9, 1e9])
def test_rounding_is_judged_relative_to_the_value(value):
    new = rows([value * (1 + 1e-14), value * (1 + 1e-9)])
    assert differences(rows([value, value]), new).is_changed.tolist() == [False, True]


@pytest.mark.parametrize(("field", "value"), [("length", 1), ("covered", 1), ("flags", 1), ("raw", 2), ("value", NAN)])
def test_a_change_in_any_field_is_a_difference(field, value):
    new = rows([1])
    new[field] = value
    assert differences(rows([1]), new).is_changed.tolist() == [True]
