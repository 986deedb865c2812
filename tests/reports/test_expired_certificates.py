"""A report says when its checks were made with a cylinder whose certificate had run out."""

from aqdaq.processing.edits import AddCylinder, AmendCylinder, ConnectCylinder
from aqdaq.reports.publish import publish
from tests.support.equipment import take_back
from tests.support.review import MARCH, STATION, fill_march, reports


def expiry_warnings(bench):
    return {
        name: [text for text in report["attention"] if "ran out" in text] for name, report in reports(bench).items()
    }


def stored_warnings(bench):
    publish(bench.store, bench.station, bench.now)
    with bench.reader() as reader:
        return [text for stored in reader.reports(MARCH) for text in stored.body["attention"]]


def test_checks_after_the_last_valid_day_are_counted(sqlite_bench):
    bench = sqlite_bench.configure(STATION)
    fill_march(bench)
    bench.edit(AddCylinder(id="D-1", values={"NO": 400, "NOx": 400}, u="1%", expires="2025-03-28"))
    bench.edit(ConnectCylinder(id="D-1", instrument="nox", time=bench.at("2025-03-10")))
    warning = (
        "The certificate of the cylinder D-1 ran out on 2025-03-28. The data are corrected by 3 later checks with it."
        " Have it certified again."
    )
    assert expiry_warnings(bench) == {"no": [warning], "nox": [warning], "no2": [warning], "o3": []}

    assert warning in stored_warnings(bench)

    extension = bench.edit(AmendCylinder(id="D-1", expires="2026-03-31", reason="certified again"))
    assert warning not in stored_warnings(bench)
    take_back(bench, extension.revision)
    assert warning in stored_warnings(bench)
