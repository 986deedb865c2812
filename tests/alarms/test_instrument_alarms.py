from aqdaq.processing.edits import AmendCheck
from aqdaq.timebase import parse_time
from aqdaq_simulators import IDEAL, Behaviour
from tests.support.stations import NOX, OZONE, checks
from tests.support.virtual import in_virtual_time, sleep
from tests.support.watched import WatchedStation

QUICK = {"settle": "1m", "average": "4m", "recover": "1m"}


@in_virtual_time
async def test_a_sound_station_with_no_alarm_settings_raises_nothing_through_its_checks(tmp_path):
    body = checks("ozone", every="2h") + checks("nox", every="3h")
    station = WatchedStation(tmp_path, body, instruments=OZONE + NOX)
    async with station.running():
        await sleep("4h")
        assert [check.verdict for check in await station.checks("nox")] == ["pass"]
        assert await station.logged() == []


@in_virtual_time
async def test_silence_is_raised_once_after_five_minutes_and_clears_once_the_analyzer_has_stayed_back(tmp_path):
    station = WatchedStation(tmp_path, poll="10s", wake="15s")
    async with station.running() as daemon:
        station["ozone"].faults.silent = True
        await sleep("4m")
        station["ozone"].faults.silent = False
        await sleep("1m")
        station["ozone"].faults.silent = True
        await sleep("5m")
        assert station.alarms == []
        await sleep("1m")
        assert (station.alarms, station.text) == (["instrument-silent ozone"], "It does not answer: no answer.")
        assert daemon.status()["alarms"][0]["since"].startswith("2026-01-05T10:10:")
        for _ in range(6):
            station["ozone"].faults.silent = not station["ozone"].faults.silent
            await sleep("2m")
        station["ozone"].faults.silent = False
        await sleep("4m")
        assert station.alarms == ["instrument-silent ozone"]
        await sleep("2m")
        assert await station.logged() == ["ozone: instrument-silent raised", "ozone: instrument-silent cleared"]


@in_virtual_time
async def test_a_fault_and_a_lasting_warning_are_raised_and_do_not_clear_by_the_analyzer_falling_silent(tmp_path):
    station = WatchedStation(tmp_path)
    async with station.running():
        station.drivers["ozone"].faults, station.drivers["ozone"].warnings = ("flow a",), ("lamp",)
        await sleep("8m")
        assert (station.alarms, station.text) == (
            ["instrument-fault ozone"],
            "It reports flow a, so its readings are not valid.",
        )
        await sleep("55m")
        station["ozone"].faults.silent = True
        await sleep("20m")
        assert station.alarms == ["instrument-fault ozone", "instrument-silent ozone", "instrument-warning ozone"]
        station["ozone"].faults.silent = False
        station.drivers["ozone"].faults = station.drivers["ozone"].warnings = ()
        await sleep("8m")
        assert station.alarms == []


@in_virtual_time
async def test_the_alarm_about_a_fault_names_the_reading_that_stays_valid(tmp_path):
    station = WatchedStation(tmp_path, instruments=NOX)
    async with station.running():
        station.drivers["nox"].faults = ("converter temperature",)
        station.drivers["nox"].spared = frozenset({"no"})
        await sleep("8m")
        assert station.text == "It reports converter temperature, so its readings are not valid, except no."


@in_virtual_time
async def test_maintenance_keeps_an_analyzer_quiet_until_it_has_been_left_on_for_half_a_day(tmp_path):
    station = WatchedStation(tmp_path, poll="10m", wake="10m")
    async with station.running() as daemon:
        await daemon.live.set_maintenance("ozone", True, "new pump", "ada")
        station["ozone"].faults.silent = True
        await sleep("6h")
    async with station.running() as daemon:
        await sleep("345m")
        assert station.alarms == []
        await sleep("30m")
        assert station.alarms == ["maintenance-left-on ozone"]
        station["ozone"].faults.silent = False
        await daemon.live.set_maintenance("ozone", False, "", "ada")
        await sleep("30m")
        assert await station.logged() == ["ozone: maintenance-left-on raised", "ozone: maintenance-left-on cleared"]


@in_virtual_time
async def test_an_analyzer_that_does_not_come_back_from_span_is_raised_once_also_across_a_restart(tmp_path):
    station = WatchedStation(tmp_path, checks("ozone", **QUICK), behaviour=IDEAL)
    station["ozone"].faults.lose_sample = 10**6
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("15m")
        assert station.alarms == ["stuck-after-check ozone"]
    async with station.running():
        await sleep("5m")
        station["ozone"].faults.lose_sample = 0
        await sleep("3m")
        assert await station.logged() == ["ozone: stuck-after-check raised", "ozone: stuck-after-check cleared"]


@in_virtual_time
async def test_an_analyzers_own_check_is_an_alarm_only_if_it_goes_on_and_on(tmp_path):
    station = WatchedStation(tmp_path, poll="5m", wake="5m")
    async with station.running():
        station["ozone"].select("span")
        await sleep("85m")
        assert station.alarms == []
        await sleep("20m")
        assert station.alarms == ["stuck-in-own-check ozone"]
        assert "span mode" in station.text
        station["ozone"].select("sample")
        await sleep("11m")
        assert station.alarms == []


@in_virtual_time
async def test_a_manual_check_that_its_operator_has_left_calls_for_one(tmp_path):
    station = WatchedStation(tmp_path, checks("ozone", source="manual", **QUICK))
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("28m")
        assert station.alarms == []
        await sleep("40m")
        assert station.text == "The check by ada waits for an operator. Connect the zero gas (O3 0 ppb) to ozone."
        daemon.live.sequencer.confirm("ozone")
        await sleep("2m")
        assert await station.logged() == ["ozone: check-waiting raised", "ozone: check-waiting cleared"]


@in_virtual_time
async def test_a_failed_check_stands_through_an_aborted_one_and_a_restart_and_a_good_one_until_it_is_decided(
    tmp_path, database_url
):
    station = WatchedStation(tmp_path, checks("ozone", **QUICK), behaviour=IDEAL, url=database_url)
    station["ozone"].faults.empty_cylinder = True
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("12m")
        assert station.alarms == ["check-failed o3"]
        assert "failed: the span response is not above the zero response. The hours from" in station.text
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("2m")
        daemon.live.sequencer.abort("ozone", "wrong gas")
        await sleep("5m")
    station["ozone"].faults.empty_cylinder = False
    async with station.running() as daemon:
        await sleep("10m")
        assert station.alarms == ["check-failed o3"]
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("75m")
        assert station.alarms == ["check-failed o3"]
        assert "amend-check ozone --from 2026-01-05T10:10 --to 2026-01-05T10:11 --failed --void" in station.text
        await daemon.apply(
            AmendCheck(subject="ozone", start=0, failed_only=True, decision="void", reason="empty"), "ada"
        )
        await sleep("3m")
        assert await station.logged() == ["o3: check-failed raised", "o3: check-failed cleared"]


@in_virtual_time
async def test_a_failure_that_waits_for_a_decision_does_not_hide_the_next(tmp_path):
    station = WatchedStation(tmp_path, checks("ozone", **QUICK), behaviour=IDEAL)
    async with station.running() as daemon:
        for is_empty in (False, True, True, False, True):
            station["ozone"].faults.empty_cylinder = is_empty
            daemon.live.sequencer.start("ozone", "ada")
            await sleep("20m")
        assert await station.logged() == ["o3: check-failed raised"] * 2
        assert "The hours from 2026-01-05T11:11 to the next good check are invalid" in station.text
        assert station.text.endswith("Earlier ranges that are also undecided: 1.")


@in_virtual_time
async def test_losing_the_database_neither_clears_a_failed_check_nor_makes_one_overdue(tmp_path):
    body = checks("ozone", **QUICK) + '[alarms.instruments.ozone]\ncheck_every = "1d"\n'
    station = WatchedStation(tmp_path, body, behaviour=IDEAL)
    station["ozone"].faults.empty_cylinder = True
    for _ in range(2):
        async with station.running() as daemon:
            daemon.live.sequencer.start("ozone", "ada")
            await sleep("12m")
        await sleep("20h")
    (tmp_path / "station.db").write_bytes(b"damaged" * 1000)
    async with station.running() as daemon:
        await sleep("15m")
        assert [alarm.kind for alarm in daemon.alarms.active()] == ["check-failed", "database-damaged"]


@in_virtual_time
async def test_a_warned_check_clears_when_someone_has_decided_on_it(tmp_path):
    station = WatchedStation(tmp_path, checks("ozone", **QUICK), behaviour=Behaviour(lag=0, noise=0, gain=1.08))
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("13m")
        assert station.alarms == ["check-warned o3"]
        assert station.text.endswith(
            "passed with a warning: Span reads 8 % high (warning at 5 %, failure at 15 %)."
            " The data are being corrected by it."
        )
        (check,) = await station.checks("o3")
        await daemon.apply(AmendCheck(subject="ozone", time=check.time, decision="void", reason="leak"), "ada")
        await sleep("3m")
        assert station.alarms == []


@in_virtual_time
async def test_checks_that_never_run_to_their_end_are_overdue_six_hours_after_one_was_due(tmp_path):
    body = checks("ozone", every="4h", settle="10m", average="30m", recover="0s")
    station = WatchedStation(tmp_path, body, poll="10m", wake="10m", behaviour=IDEAL)
    async with station.running() as daemon:
        await daemon.live.set_maintenance("ozone", True, "", "ada")
        await sleep("595m")
        assert station.alarms == []
        await sleep("20m")
        assert station.text == "A check is due every 4h, and none has yet run to its end."
        await daemon.live.set_maintenance("ozone", False, "", "ada")
        await sleep("110m")
        assert await station.logged() == ["ozone: check-overdue raised", "ozone: check-overdue cleared"]


@in_virtual_time
async def test_a_check_that_a_power_cut_cost_is_made_up_with_no_alarm(tmp_path):
    station = WatchedStation(tmp_path, checks("ozone", every="4h", **QUICK), behaviour=IDEAL)
    async with station.running():
        await sleep("5m")
    await sleep("20h")
    async with station.running():
        await sleep("30m")
        assert (len(await station.checks("o3")), await station.logged()) == (1, [])


@in_virtual_time
async def test_checks_that_are_run_by_hand_can_be_overdue_too(tmp_path):
    station = WatchedStation(tmp_path, '[alarms.instruments.ozone]\ncheck_every = "1d"\n')
    async with station.running():
        await sleep("3m")
    await sleep("30h")
    async with station.running():
        await sleep("3m")
        assert station.alarms == ["check-overdue ozone"]


@in_virtual_time
async def test_a_cylinder_is_announced_a_month_ahead_and_holds_through_its_last_day(tmp_path):
    station = WatchedStation(
        tmp_path, '[alarms.cylinders]\n"cylinder 7" = 2026-02-05\n', start="2026-01-05T23:55+01:00"
    )
    seen = []
    for start in ("2026-01-05T23:55+01:00", "2026-02-05T23:55+01:00"):
        station.clock.step(parse_time(start) - station.clock.now())
        async with station.running():
            for _ in range(2):
                await sleep("4m")
                seen.append(station.alarms)
    assert seen == [[], *[["cylinder-expiring cylinder 7"]] * 2, ["cylinder-expired cylinder 7"]]
    async with station.running() as daemon:
        station.rewrite('[alarms.cylinders]\n"cylinder 8" = "2027-02-05"\n')
        await daemon.reload()
        await sleep("2m")
        assert (station.alarms, await station.events("settings")) == ([], [])
