"""Real stations and a real hub, each a process, on a link that is cut and on which either side dies mid-batch."""

import select
import signal
import socket
import threading
from contextlib import ExitStack, closing, suppress

import numpy as np

from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.processing.settings_history import open_store
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import DAY, HOUR, MINUTE, Month, format_time
from tests.support.bench import Bench
from tests.support.hub import RunningHub, contents
from tests.support.running import RunningStation, wait_for

STATION = """
commit_every = "1s"
[reports]
formats = ["json"]
[uplink]
url = "http://127.0.0.1:{port}"
token = "{token}"
every = "1s"
[instruments.ozone]
driver = "clink"
model = "thermo-49i"
port = "pty"
poll = "500ms"
backfill = false
[channels.o3]
instrument = "ozone"
gas = "O3"
unit = "ppb"
span = {{ value = 200, u = "1%", dof = 10 }}
"""


class Link:
    """A TCP relay. While it is `cut` it hangs up, and `midway` is called once 5 kB of a batch has passed."""

    def __init__(self, port):
        self._target, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.cut, self.turned_away, self.midway, self.before_reply = False, 0, None, None
        self._threads = [threading.Thread(target=self._accept)]
        self._threads[0].start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                self._threads.append(threading.Thread(target=self._relay, args=self._listener.accept()[:1]))
                self._threads[-1].start()

    def _relay(self, station):
        with station, suppress(OSError), socket.create_connection(("127.0.0.1", self._target)) as hub:
            unanswered = 0
            while not self.cut:
                (source, *_), _, _ = select.select([hub, station], [], [])
                if not (data := source.recv(1000)):
                    return
                hook = "midway" if source is station else "before_reply"
                if unanswered > 5000 and (happen := getattr(self, hook)):
                    happen()
                    setattr(self, hook, None)
                    return
                unanswered = unanswered + len(data) if source is station else 0
                (hub if source is station else station).sendall(data)
            self.turned_away += 1


def give_a_past(station, start, seed):
    with closing(Bench(station.folder, None)) as bench:
        bench.station, bench.now = load_station(station.path), Clock().now()
        bench.store = open_store(bench.station, bench.now)
        bench.measure("o3", start, np.random.default_rng(seed).normal(40, 8, 10 * DAY // MINUTE))
        for day in range(10):
            bench.check("o3", start + day * 25 * HOUR, 0.05 * day, 200 + 0.1 * day * seed)


def test_the_hub_ends_equal_to_its_stations_whatever_befalls_the_link_and_either_side(tmp_path, postgres, aqdaq):
    month = Month.of(Clock().now(), HOUR).plus(-2)
    with ExitStack() as stack:
        hub = stack.enter_context(closing(RunningHub(tmp_path / "hub", postgres.new_database())))
        links, stations, tokens = {}, {}, []
        for seed, name in enumerate(("north", "south"), 1):
            tokens.append(aqdaq("hub", "add-station", name, "-c", hub.path).out.splitlines()[-1])
            links[name] = stack.enter_context(closing(Link(hub.port)))
            (tmp_path / name).mkdir()
            body = STATION.format(port=links[name].port, token=tokens[-1])
            stations[name] = station = stack.enter_context(RunningStation(tmp_path / name, body))
            station.settings["station"]["id"] = name
            station.save()
            give_a_past(station, month.start(HOUR), seed)
        north, south = stations.values()

        # North dies with a batch half sent. South's link is cut, and it polls on.
        links["north"].midway, links["south"].cut = north.kill, True
        hub.start()
        for station in stations.values():
            station.start(wait=False)
        wait_for(lambda: not links["north"].midway and links["south"].turned_away, "north to die mid-batch")
        south.wait_for_polls(3)
        assert hub.hours("north") < 240
        assert hub.hours("south") == 0

        # The hub dies with a batch stored and its reply not yet delivered, and then with a batch half received.
        north.start(wait=False)
        for hook in ("before_reply", "midway"):
            links["north"].cut = True
            setattr(links["south"], hook, hub.close)
            links["south"].cut = False
            wait_for(lambda: getattr(links["south"], hook) is None, f"the hub to die {hook}")  # noqa: B023
            assert 0 < hub.hours("south") < 240
            hub.start()
        links["north"].cut = False

        def revisions(name):
            return hub.ask(name, lambda reader: [each.number for each in reader.reports(month)])

        wait_for(lambda: all(revisions(name) == [1] for name in stations), "the reports")
        old = [format_time(month.start(HOUR) + 2 * DAY + hours * HOUR, HOUR) for hours in (0, 5)]
        edit = "annotate", "o3", "--from", old[0], "--to", old[1], "--as", "invalid", "--reason", "a leak"
        assert aqdaq(*edit, "-c", south.path).status == 0
        wait_for(lambda: revisions("south") == [2], "the revised report")

        for name, station in stations.items():
            station.simulate(lambda simulation: setattr(simulation["ozone"].faults, "silent", True))

            def equal(name=name, settings=load_station(station.path)):  # noqa: B008
                with read_station_data(settings) as own:
                    return contents(own) == hub.ask(name, contents)

            wait_for(equal, f"the hub to equal {name}")
            own = aqdaq("report", "--month", month, "--format", "json", "-c", station.path).json()
            there = aqdaq("hub", "report", "--station", name, "--month", month, "--format", "json", "-c", hub.path)
            assert there.json() == own
            assert (own[0]["n"], own[0]["revision"]) == {"north": (240, 1), "south": (235, 2)}[name]
            assert hub.hours(name) > 240
            station.stop()

        hub.process.send_signal(signal.SIGTERM)
        assert hub.process.wait(90) == 0
        logs = (hub.path.parent / "hub.log").read_text() + north.log + south.log
        assert not any(word in logs for word in ("Traceback", *tokens))
