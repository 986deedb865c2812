"""Each request takes effect once or not at all, whatever is killed, restored, lost, repeated or reordered."""

import random
import shutil
from contextlib import ExitStack
from unittest.mock import patch

import pytest

from aqdaq.acquisition.checks.sequencer import Sequencer
from aqdaq.store.hub import requests as stored_requests
from aqdaq.store.state_file import StateFile
from aqdaq.uplink.http_client import SendLessError
from aqdaq.uplink.requests import runner
from tests.support.requests import invalid, open_desk
from tests.support.virtual import in_virtual_time, sleep

ANNOTATIONS = "channels/o3/annotations"
CHECKS = "instruments/ozone/checks"


class PowerSwitch(ExitStack):
    """Kills the station at a step of a request: what was on its disk at that instant is what it restarts with.

    A step is the instant before or after a poll, a save of `state.json`, the storing of an answer, or a check's start.
    """

    def __init__(self, desk):
        super().__init__()
        self.desk = desk
        self.steps_left = None
        self.has_killed = False
        self.checks_started = 0
        self._disk = desk.station.folder.with_name("disk")
        self._watch(runner, "store_answer")
        self._watch(runner.RequestRunner, "_noted_attempts")
        self._watch(StateFile, "save")
        self._watch(Sequencer, "launch", self._count_check)

    def _count_check(self):
        if not self.has_killed:
            self.checks_started += 1

    def _watch(self, owner, name, on_success=lambda: None):
        original = getattr(owner, name)

        def watched(*arguments):
            self.step()
            result = original(*arguments)
            on_success()
            self.step()
            return result

        self.enter_context(patch.object(owner, name, watched))

    def step(self):
        if self.steps_left == 0:
            shutil.copytree(self.desk.station.folder, self._disk, ignore=shutil.ignore_patterns("*-shm"))
            self.has_killed = True
            self.desk.wire.is_up = False
        if self.steps_left is not None:
            self.steps_left -= 1

    async def restart_if_killed(self):
        self.steps_left = None
        if not self.has_killed:
            return False
        await self.desk.stop()
        shutil.rmtree(self.desk.station.folder)
        self._disk.rename(self.desk.station.folder)
        self.has_killed = False
        self.desk.wire.is_up = True
        await self.desk.start()
        return True


async def reasons_applied(desk):
    return [change.reason for change in await desk.changes()]


@in_virtual_time
async def test_an_edit_is_applied_exactly_once_if_the_station_is_killed_at_any_step(tmp_path):
    async with open_desk(tmp_path) as desk:
        with PowerSwitch(desk) as power:
            desk.wire.disturb = lambda route, deliver: (power.step(), deliver(), power.step())[1]
            for step in range(30):
                number = await desk.ask("logbook", {"text": f"note {step}"})
                power.steps_left = step
                await sleep("61s")
                if not await power.restart_if_killed():
                    break
                assert (await desk.entry(number))["state"] == "done"
        assert 15 < step < 29
        assert await reasons_applied(desk) == [f"note {earlier}" for earlier in range(step + 1)]
        await desk.assert_both_sides_equal()


@in_virtual_time
async def test_a_check_starts_at_most_once_if_the_station_is_killed_at_any_step(tmp_path):
    outcomes = []
    async with open_desk(tmp_path) as desk:
        with PowerSwitch(desk) as power:

            def arm_at_first_poll(route, deliver):
                if route == "requests" and steps:
                    power.steps_left = steps.pop()
                return deliver()

            desk.wire.disturb = arm_at_first_poll
            for step in range(10):
                power.checks_started = 0
                number = await desk.ask(CHECKS, {"kind": "zero-only"})
                steps = [step]
                await sleep("61s")
                assert await power.restart_if_killed()
                await sleep("4m")
                entry = await desk.entry(number)
                if entry["state"] == "refused":
                    assert "See in its logbook whether it took effect" in entry["reason"]
                outcomes.append((entry["state"], power.checks_started))
    assert set(outcomes) == {("done", 1), ("refused", 0), ("refused", 1)}


class BadNetwork:
    """Loses, repeats and holds back messages, and kills the hub inside its transaction, at random."""

    def __init__(self, dice, power):
        self._dice = dice
        self._power = power
        self._decks = {}
        self.held_back = []
        self.faults = set()

    def __call__(self, route, deliver):
        if self.held_back and self._dice.random() < 0.3:
            self.held_back.pop(self._dice.randrange(len(self.held_back)))()
        # Dealt from a deck for each route, so that every fault has its turn.
        deck = self._decks.setdefault(route, [])
        if not deck:
            faultless = [None] * (5 if route == "requests" else 20)
            deck += ["lost", "reply lost", "repeated", "late", "hub killed", *faultless]
            self._dice.shuffle(deck)
        fault = deck.pop()
        if route == "requests":
            self.faults.add(fault)
        self._power.step()
        if fault in ("late", "repeated"):
            self.held_back.append(deliver)
        if fault == "hub killed":
            self._kill_hub_before_commit(deliver)
        if fault not in ("lost", "late", "hub killed"):
            reply = deliver()
            self._power.step()
        if fault not in (None, "repeated"):
            raise SendLessError(fault)
        return reply

    def _kill_hub_before_commit(self, deliver):
        original = stored_requests.change_request

        def die(*arguments, **values):
            original(*arguments, **values)
            raise SendLessError("the hub was killed")

        with patch.object(stored_requests, "change_request", die):
            deliver()


@in_virtual_time
async def test_requests_apply_once_and_in_order_through_random_faults(tmp_path):
    dice = random.Random(2)
    expected = {}
    async with open_desk(tmp_path) as desk:
        with PowerSwitch(desk) as power:
            network = BadNetwork(dice, power)
            desk.wire.disturb = network
            for day in range(1, 17):
                if dice.random() < 0.5:
                    number = await desk.ask(ANNOTATIONS, invalid(day))
                else:
                    number = await desk.ask("logbook", {"text": f"leak on day {day}"})
                expected[number] = f"leak on day {day}"
                if dice.random() < 0.3:
                    target = dice.choice(list(expected)[-3:])
                    if (await desk.call("DELETE", f"requests/{target}")).status_code == 200:
                        del expected[target]
                if dice.random() < 0.25:
                    power.steps_left = dice.randrange(25)
                await sleep("61s")
                await power.restart_if_killed()

        desk.wire.disturb = lambda route, deliver: deliver()
        await sleep("2m")
        for deliver in network.held_back:
            deliver()
        assert len(network.faults) == 6
        assert await reasons_applied(desk) == list(expected.values())
        states = {entry["id"]: entry["state"] for entry in (await desk.call("GET", "requests")).json()["items"]}
        assert states == {number: "done" if number in expected else "refused" for number in range(1, 17)}
        await desk.assert_both_sides_equal()


@in_virtual_time
async def test_a_restored_hub_learns_what_was_done_and_may_use_a_number_again(tmp_path):
    async with open_desk(tmp_path) as desk:
        note = await desk.ask("logbook", {"text": "first"})
        check = await desk.ask(CHECKS)
        desk.back_up_hub()
        await desk.answered(await desk.ask("logbook", {"text": "second"}))
        await sleep("35m")

        desk.restore_hub()
        assert (await desk.entry(check))["state"] == "expired"
        assert await desk.ask("logbook", {"text": "third"}) == 3
        assert (await desk.answered(3))["state"] == "done"
        assert [(await desk.entry(number))["state"] for number in (note, check)] == ["done", "done"]
        assert await reasons_applied(desk) == ["first", "second", "third"]
        assert sum("check started" in event.text for event in await desk.station.events("check")) == 1
        await desk.assert_both_sides_equal()


@pytest.mark.parametrize("keeps_state_file", [True, False])
@in_virtual_time
async def test_a_restored_station_does_not_repeat_what_it_has_forgotten(tmp_path, keeps_state_file):
    async with open_desk(tmp_path) as desk:
        await desk.back_up_station()
        number = await desk.ask("logbook", {"text": "once"})
        routes = []

        def lose_the_answer(route, deliver):
            routes.append(route)
            # With the state file, the hub does not even get the effect, and so may notice no loss.
            if "requests" in routes[:-1] and (keeps_state_file or route == "requests"):
                raise SendLessError("lost")
            return deliver()

        desk.wire.disturb = lose_the_answer
        assert (await desk.answered(number))["state"] == "queued"
        assert await reasons_applied(desk) == ["once"]
        await desk.stop()
        if not keeps_state_file:
            desk.station.station.state.state_file.unlink()
        desk.wire.disturb = lambda route, deliver: deliver()
        await desk.restore_station()

        assert "does not risk carrying it out twice" in (await desk.answered(number))["reason"]
        assert await reasons_applied(desk) == []


@in_virtual_time
async def test_an_undo_reaches_the_right_change_after_the_hub_has_renumbered_them(tmp_path):
    async with open_desk(tmp_path) as desk:
        await desk.answered(await desk.ask(ANNOTATIONS, invalid(1)))
        await desk.back_up_station()
        await desk.answered(await desk.ask(ANNOTATIONS, invalid(2)))
        await desk.restore_station()
        await desk.answered(await desk.ask(ANNOTATIONS, invalid(3)))
        fourth = await desk.answered(await desk.ask(ANNOTATIONS, invalid(4)))
        with desk.hub.reader() as copy:
            at_hub = {change.reason: change.number for change in copy.changes()}
        assert fourth["effect"]["revision"] == at_hub["leak on day 4"] > (await desk.changes())[-1].number

        entries = []
        for day in (1, 2, 3):
            number = await desk.ask(f"revisions/{at_hub[f'leak on day {day}']}/undo", {"reason": "no leak"})
            entries.append(await desk.answered(number))
        assert [entry["state"] for entry in entries] == ["done", "refused", "done"]
        assert "does not have that change" in entries[1]["reason"]
        in_force = await desk.station.read(lambda reader: reader.annotations("o3"))
        assert [annotation.reason for annotation in in_force] == ["leak on day 4"]
