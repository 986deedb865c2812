"""Coverage-guided fuzzing of the readers of files, with atheris. It is not part of the tests.

    python -m tests.fuzz.fuzz_tables readings|checks|times [libFuzzer's options, such as -max_total_time=60]

An input of `readings` or `checks` is a byte of options and a file; one of `times` is a cell on each line. Each must be
read or raise `InputError`. The corpus, and any input that fails, go into a new temporary folder.
"""

import sys
import tempfile
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["aqdaq.exchange"], enable_loader_override=False):
    from aqdaq.exchange.import_options import ImportOptions
    from aqdaq.exchange.importing.checks import read_checks
    from aqdaq.exchange.tables.grids.open import open_grid
    from aqdaq.exchange.tables.options import TableOptions
    from aqdaq.exchange.tables.times import TimeReader, is_time
    from aqdaq.exchange.tables.zones import zone_in
    from tests.support.exchange import CHANNELS, parse, save

from aqdaq.errors import InputError
from aqdaq.timebase import HOUR

#: The options that each bit of an input's first byte turns on.
OPTIONS = [
    {"timezone": "Europe/Berlin"},
    {"skip_bad_rows": True},
    {"duplicates": "last"},
    {"stamp": "end"},
    {"interval": HOUR},
    {"date_order": "dmy"},
    {"site": "A"},
    {"valid": ("0",), "invalid": ("1",)},
]
SEEDS = {
    "readings": [
        "Site: A\ntime (AEST),NO2 (ppb),NO2 (ug/m3),QC Code\n2024-01-20 00:00,1,2,0\n2024-01-20 01:00,Calib,,9\n",
        "date;time;site;parameter;value;unit;flag\n13.01.2024;01:00;A;NO2;1,5;ppb;ok\n13.01.2024;02:00;A;NO2;2;ppm;\n",
        "Date Local,Time Local,Time GMT,no2,tz\n10/27/24,1:00 AM,00:00,1,CET\n10/27/24,2:00 AM,01:00,2,CET\n",
        "start,end,o3,Remarks\n2024-03-31 01:00,2024-03-31 02:00,1,\nstart,end,o3,Remarks\n45382.125,45382.167,2,x\n",
        "year month day hour no2\n2024 1 20 23 5\n2024 1 21 0 -999\n2023 1 21 1 6\n",
        '"TOA5","a"\n"TIMESTAMP","no2"\n"TS","ppb"\n"","Avg"\n"2024-01-20 00:01:00",1\n"2024-01-20 00:02:00","NAN"\n',
        "All Data GMT hour ending\nDate,Time,Ozone,Status\n2024-01-01,23:00,1,V ugm-3\n2024-01-01,24:00,2,V ugm-3\n",
        "RD|I|06|059|0007|44201|1|1|008|047|20150515|05:00|1.5|||\n"
        "RD|I|06|059|0007|44201|1|1|008|047|20150515|06:00||BF|\n",
        "840060970004,0,0,20240120T0100-0800,42602,60,0,1,008,0,1,,,,,,,,,\n",
        '[{"start": "2024-01-20 00:00", "end": "2024-01-20 01:00", "no2": 1}]',
        "date,item," + ",".join(map(str, range(24))) + "\n2024/01/20,NO2" + ",5" * 24 + "\n",
        "17 1001\nA\nB\nC\nD\n1 1\n2024 01 20 2025 01 01\n0.041667\ndays from file reference point\n3\n1 1 1\n"
        "999.9 999.9 9.999\nend_time of measurement, days\nozone, nmol/mol\nnumflag, no unit\n0\n0\n"
        "0 0.041667 20 0.000\n",
    ],
    "checks": [
        "time,channel,zero,span,Span Expected,status\n2024-01-20 03:00,no2,0,380,380,pass\n2024-01-27,no2,1,,,void\n",
        "Date;Time;Site;Gas;Zero;Span (ppm);Bottle;role\n20.01.2024;03:00;A;NO2;0,001;0,4;0,4;monitor\n",
    ],
    "times": [
        "2024-01-20T14:30:00.5+05:30\n31 Jan 26 2:30 PM AEST\nSat, January 20th, 2024 24:00\n13/01/2024 14.30",
        "202401201430\n45311.5\n1705761000\n1705761000000\n2024年1月20日 14h30\nUTC+1\nEurope/Berlin",
    ],
}


def try_readings(folder, fuzz):
    options = {}
    for bit, option in enumerate(OPTIONS):
        if fuzz and fuzz[0] >> bit & 1:
            options |= option
    with suppress(InputError):
        parsed = parse(save(folder, fuzz[1:]), **options)
        stored = [len(readings) for readings in parsed.readings.values()]
        assert max(stored) <= parsed.summary.used_rows <= sum(stored)
        assert parsed.summary.rows <= parsed.summary.used_rows + parsed.summary.left_out.counts.total()


def try_checks(folder, fuzz):
    zone = "Europe/Berlin" if fuzz and fuzz[0] & 1 else None
    with suppress(InputError):
        read_checks(save(folder, fuzz[1:]), CHANNELS, HOUR, ImportOptions(TableOptions(timezone=zone)))


def try_times(grid, fuzz):
    """A cell must read the same alone as among others, which the reader caches, and as Python reads ISO 8601."""
    cells = fuzz.decode(errors="replace").split("\n")
    together = TimeReader(grid, "dmy", list).read(cells, range(len(cells)))
    for row, cell in enumerate(cells):
        is_time(cell)
        zone_in(cell)
        alone = TimeReader(grid, "dmy", list).read([cell], [0])
        assert alone.unreadable[0] == together.unreadable[row], cells
        if alone.unreadable[0]:
            continue
        assert (alone.times[0], alone.local[0]) == (together.times[row], together.local[row]), cells
        if cell[4:5] == "-" and cell[10:11] in "T " and cell[13:14] == ":" and cell[16:17] == ":":
            with suppress(ValueError):
                moment = datetime.fromisoformat(cell)
                seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
                assert abs(seconds * 1000 - alone.times[0]) <= 1, cell


def main():
    if len(sys.argv) < 2 or sys.argv[1] not in SEEDS:
        sys.exit(f"Name a reader: {', '.join(SEEDS)}.")
    name = sys.argv[1]
    folder = Path(tempfile.mkdtemp(prefix=f"aqdaq-fuzz-{name}-"))
    corpus = folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(SEEDS[name]):
        (corpus / f"seed-{number}").write_text(seed if name == "times" else f"\0{seed}")
    grid = open_grid(save(folder, "time\n", "times.csv"), TableOptions(), len)
    targets = {
        "readings": partial(try_readings, folder),
        "checks": partial(try_checks, folder),
        "times": partial(try_times, grid),
    }
    defaults = ["-max_len=1024", "-timeout=10", "-print_final_stats=1", f"-artifact_prefix={folder}/"]
    atheris.Setup([sys.argv[0], *defaults, *sys.argv[2:], str(corpus)], targets[name])
    atheris.Fuzz()


if __name__ == "__main__":
    main()
