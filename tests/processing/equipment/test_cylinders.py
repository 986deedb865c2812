"""Certificates and connections, and the checks that follow them."""

from dataclasses import replace
from datetime import date

import pytest

from aqdaq.errors import InputError
from aqdaq.metrology.check_result import CheckLevel
from aqdaq.metrology.correction import Gas
from aqdaq.processing.edits import (
    AddCylinder,
    AmendCheck,
    AmendCylinder,
    ChangeCylinder,
    ConnectCylinder,
    ImportChecks,
    Recompute,
    SetConverter,
)
from aqdaq.processing.edits.imports import ImportedCheck
from aqdaq.store.spool.format import SpoolBatch
from tests.support.equipment import (
    STATION,
    assert_refused,
    day,
    fill,
    logbook,
    references,
    snapshot,
    stored_checks,
    take_back,
)

OLD = ("cylinder-7", 400)
NEW = ("B", 500)


@pytest.fixture
def station(sqlite_bench):
    return sqlite_bench.configure(STATION)


def add(cylinder="B", value=500, **fields):
    return AddCylinder(**{"id": cylinder, "values": {"NO": value, "NOx": value}, "u": "2%"} | fields)


def change(bench, number, cylinder="B", value=500):
    """A new cylinder at noon of a day."""
    values = {"NO": value, "NOx": value}
    return ChangeCylinder(id=cylinder, values=values, u="2%", instrument="nox", time=day(bench, number, 12))


def amend(cylinder, value):
    return AmendCylinder(id=cylinder, values={"NO": value, "NOx": value}, reason="recertified")


def import_checks(bench, *rows):
    """Each row is the number of a day, the span response of NO, and what else the line states."""
    lines = [
        ImportedCheck(line=number, time=day(bench, number), channel="no", zero=0, span=span, **stated)
        for number, span, stated in rows
    ]
    return bench.edit(ImportChecks(file="checks.csv", rows=lines))


def test_a_cylinder_that_is_recorded_late_turns_failed_checks_into_passes(bench):
    fill(bench.configure(STATION), span_gas=lambda number: 400 if number <= 5 else 500)
    assert [check.verdict for check in stored_checks(bench)] == ["pass"] * 5 + ["fail"] * 6

    outcome = bench.edit(change(bench, 5))

    assert references(bench) == references(bench, "nox") == [OLD] * 5 + [NEW] * 6
    assert stored_checks(bench)[-1].span_gas == Gas(500, 10, None, "B")
    assert bench.hours("no2")["value"] == pytest.approx([20] * 240)
    assert (
        "no: 6 checks judged again, from 2026-03-06 00:00 to 2026-03-11 00:00: 6 went from fail to pass."
        in outcome.notes
    )
    assert (
        "Cylinder B connected to no and nox at 2026-03-05 12:00, in place of cylinder-7: NO 500 ppb, was 400;"
        " NOx 500 ppb, was 400."
    ) in logbook(bench, "cylinder")
    with bench.reader() as reader:
        assert [revision.number for revision in reader.revisions() if revision.who == "ada"] == [outcome.revision]


def test_the_order_in_which_records_and_checks_arrive_makes_no_difference(station):
    station.edit(change(station, 7, "C", 300))
    station.edit(amend("cylinder-7", 392))
    fill(station, span_gas=lambda number: [392, 500, 300][(number > 3) + (number > 7)])
    outcome = station.edit(change(station, 3))

    assert references(station) == [("cylinder-7", 392)] * 3 + [NEW] * 4 + [("C", 300)] * 4
    assert station.hours("no")["value"] == pytest.approx([30] * 240)
    assert "no: C takes over at 2026-03-07 12:00." in outcome.notes


def test_amending_the_station_files_cylinder_holds_through_a_recompute_and_a_reload(station):
    fill(station, span_gas=lambda number: 388)
    outcome = station.edit(amend("cylinder-7", 388))
    means = {change.channel: (change.mean_before, change.mean_after) for change in outcome.months}
    assert means["no"] == pytest.approx((30 * 400 / 388, 30))
    assert logbook(station, "cylinder") == [
        "Certificate corrected: NO from 400 ppb (u 1 %, 10 dof) to 388 ppb (u 1 %, 10 dof);"
        " NOx from 400 ppb (u 1 %, 10 dof) to 388 ppb (u 1 %, 10 dof). Reason: recertified"
    ]

    before = snapshot(station)
    assert not station.configure(STATION).edit(Recompute()).notes
    assert snapshot(station) == before
    station.check("no", day(station, 12), 0, 388)
    assert [check.span_gas for check in stored_checks(station)] == [
        Gas(388, pytest.approx(3.88), 10, "cylinder-7")
    ] * 12


def test_the_logbook_says_when_a_record_goes_before_a_changed_station_file(station):
    station.edit(change(station, 0))
    station.edit(SetConverter(instrument="nox", efficiency=0.9))
    station.configure(STATION.replace("value = 400", "value = 410").replace("efficiency = 1.0", "efficiency = 0.95"))
    unused = [text.split(". ")[0] for text in logbook(station, "settings") if "is not used" in text]
    assert sorted(unused) == [
        "the new `converter_efficiency` is not used: 90 % (u 0.5 %) is on record",
        *["the new `span` is not used: B is on record with 500 ppb"] * 2,
    ]


def test_an_amendment_changes_only_the_figures_that_it_gives(station):
    fill(station).edit(change(station, 0, value=400))
    station.edit(AmendCylinder(id="B", values={"nox": 0.404}, unit="ppm", reason="NO2 found"))
    station.edit(AmendCylinder(id="B", u="0.5%", expires=date(2027, 1, 31), reason="new certificate"))
    assert stored_checks(station)[0].span_gas == Gas(400, 2, None, "B")
    assert stored_checks(station, "nox")[0].span_gas == Gas(pytest.approx(404), pytest.approx(2.02), None, "B")


@pytest.mark.parametrize(("value", "unit", "u"), [(0.4, "ppm", 0.004), (498.96, "µg/m³", "4.9896"), (400, None, "1%")])
def test_a_certificate_is_converted_to_the_unit_of_the_channel(station, value, unit, u):
    # At 20 °C a mole of gas takes 24.055 l, so 400 ppb of NO are 400 × 30.006 / 24.055 = 498.96 µg/m³.
    station.check("no", day(station, 1), 0, 400)
    station.edit(AddCylinder(id="cylinder-7", values={"NO": value}, unit=unit, u=u))
    gas = stored_checks(station)[0].span_gas
    assert (gas.value, gas.u) == pytest.approx((400, 4), rel=1e-4)


def test_an_imported_check_takes_the_connected_cylinder_unless_its_line_states_another_gas(station):
    station.edit(change(station, 0))
    station.edit(add("portable", 250))
    rows = [
        (1, 500, {}),
        (2, 500, {"span_reference": 500, "reference_id": "B"}),
        (3, 250, {"reference_id": "portable"}),
        (4, 300, {"span_reference": 300, "reference_id": "visitor"}),
        (5, 501, {"span_reference": 501}),
        (6, 400, {"reference_id": "cylinder-7"}),
    ]
    assert import_checks(station, *rows).detail["verdicts"] == {"pass": 6}
    assert references(station) == [NEW, NEW, ("portable", 250), ("visitor", 300), ("B", 501), OLD]

    station.edit(amend("B", 490))
    station.edit(amend("portable", 255))
    station.edit(AmendCylinder(id="visitor", values={"NO": 303}, reason="their certificate"))
    delivered = ("B", 490.98)  # 501 × 490 / 500
    assert references(station) == [("B", 490), ("B", 490), ("portable", 255), ("visitor", 303), delivered, OLD]
    assert import_checks(station, *rows).detail["already"] == 6


def test_a_late_connection_leaves_the_checks_that_name_their_gas_and_says_so(station):
    import_checks(station, (1, 500, {"span_reference": 400}), (2, 300, {"span_reference": 300, "reference_id": "V"}))
    station.check("no", day(station, 3), 0, 500)
    station.edit(AmendCheck(subject="no", time=day(station, 3), span_reference=499, reason="diluted"))
    outcome = station.edit(change(station, 0))
    assert references(station) == [NEW, ("V", 300), ("cylinder-7", 499)]
    assert outcome.notes[-1].startswith("no: 2 checks since then kept the gas")
    assert "no: 1 check kept the span reference that `amend-check` set." in station.edit(amend("cylinder-7", 390)).notes


def test_checks_that_release_0_1_0_imported_are_told_apart_by_their_gas(station):
    station.check("no", day(station, 1), 0, 400, imported_by=1)
    visitor = replace(stored_checks(station)[0], time=day(station, 2), span_gas=Gas(400, id="V"))
    station.ingest(SpoolBatch(checks=[visitor]))
    station.edit(change(station, 0))
    assert references(station) == [NEW, ("V", 400)]


def test_a_cylinder_replaces_the_monitor_gas_only_where_that_is_the_span_gas(sqlite_bench):
    body = '[channels.no]\ngas = "NO"\nunit = "ppb"\nspan = { value = 400 }\n'
    station = sqlite_bench.configure(body + 'monitor_span = { value = 300, id = "tube" }')
    import_checks(station, (1, 300, {"role": "monitor"}), (2, 500, {}))
    station.edit(change(station, 0).model_copy(update={"instrument": "no"}))
    assert references(station) == [("tube", 300), NEW]


def test_a_channel_with_no_span_in_the_station_file_takes_a_cylinder(sqlite_bench):
    station = sqlite_bench.configure('[channels.no]\ngas = "NO"\nunit = "ppb"')
    station.edit(add())
    station.edit(ConnectCylinder(id="B", channels=["no"], time=day(station, 0)))
    import_checks(station, (1, 500, {}))
    assert references(station) == [NEW]


@pytest.mark.parametrize("named", ["no", "no2"])
def test_no_and_nox_share_a_cylinder_whichever_channel_is_named(station, named):
    fill(station).edit(add())
    station.edit(ConnectCylinder(id="B", channels=[named], time=day(station, 0)))
    assert references(station) == references(station, "nox") == [NEW] * 11


def test_a_titration_is_worked_out_again_with_the_corrected_certificate(station):
    for channel, titrated, efficiency in (("no", 200.0, None), ("nox", 390.0, 0.95)):
        levels = (CheckLevel("ozone", "titration", None, (titrated,)),)
        station.check(channel, day(station, 1), 0, 400, levels=levels, converter_efficiency=efficiency)
    station.edit(AmendCylinder(id="cylinder-7", values={"NOx": 416}, reason="NO2 found"))
    # NOx fell by 10 × 416 / 400 = 10.4 ppb, and NO by 200.
    assert stored_checks(station, "nox")[0].converter_efficiency == pytest.approx(1 - 10.4 / 200)


def test_taking_records_back_restores_every_check_and_hour(station):
    fill(station, span_gas=lambda number: 388 if number <= 5 else 500)
    original = snapshot(station)
    amended = station.edit(amend("cylinder-7", 388))
    changed = station.edit(change(station, 5))
    take_back(station, amended.revision)
    assert references(station) == [OLD] * 5 + [NEW] * 6
    take_back(station, changed.revision)
    assert snapshot(station) == original


def test_a_certificate_cannot_be_taken_back_while_something_needs_it(station):
    added = station.edit(add())
    connected = station.edit(ConnectCylinder(id="B", instrument="nox"))
    amended = station.edit(amend("B", 510))
    station.check("no", day(station, 1), 0, 400)
    portable = replace(stored_checks(station)[0], time=day(station, 2), span_gas=Gas(400, id="B"), span_source="named")
    station.ingest(SpoolBatch(checks=[portable]))
    for later, message in ((amended, "amends the certificate of B"), (connected, "B is connected to no")):
        with pytest.raises(InputError, match=message):
            take_back(station, added.revision)
        take_back(station, later.revision)
    with pytest.raises(InputError, match="was run with the cylinder B"):
        take_back(station, added.revision)


def test_what_cannot_be_right_is_refused_and_changes_nothing(station):
    fill(station).edit(change(station, 5))
    station.edit(AddCylinder(id="NO only", values={"NO": 400}, u="1%"))
    station.edit(add("undiluted", 900, unit="ppm"))
    refusals = [
        (ConnectCylinder(id="cylinder-8", instrument="nox"), "no cylinder 'cylinder-8'. Did you mean 'cylinder-7'"),
        (amend("X", 1), "there is no cylinder 'X'"),
        (ConnectCylinder(id="NO only", instrument="nox"), "has no NOx, which the channel nox needs"),
        (ConnectCylinder(id="NO only", channels=["no"]), "has no NOx"),
        (ConnectCylinder(id="B", instrument="ozone"), "has no O3"),
        (ConnectCylinder(id="B", instrument="nix"), "no instrument 'nix'"),
        (ConnectCylinder(id="B", channels=["n"]), "no channel 'n'"),
        (ConnectCylinder(id="B"), "say where B is connected"),
        (ConnectCylinder(id="B", instrument="nox"), "already connected to no and nox, since 2026-03-05 12:00"),
        (ConnectCylinder(id="B", instrument="nox", time=day(station, 200)), "lies in the future"),
        (ConnectCylinder(id="undiluted", instrument="nox"), "a span gas of 900000 ppb"),
        (amend("B", 600_000), "Check the value and its unit"),
        (AmendCylinder(id="B", reason="nothing"), "say what to correct"),
        (add(), "already registered"),
        (add("C", u=None), "has no u"),
        (add("C", u=500), "must be smaller than the value"),
        (add("C", unit="kg"), "no unit for a gas"),
        (add("C", values={"NOO": 1}), "not a known gas"),
        (add("C", values={"NO": 1, "no": 1}), "NO is given twice"),
        (add("C", values={"SO2": 1}), "which unit SO2 is in"),
        (ChangeCylinder(id="C", values={"O3": 400}, u="1%", instrument="nox"), "has no NO,"),
    ]
    for edit, message in refusals:
        assert_refused(station, edit, message)
