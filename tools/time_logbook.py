"""Time `report` and the page's questions on a logbook of 100,000 frames of a second each.

Usage: python tools/time_logbook.py FOLDER. The folder is filled on the first run, with empty files
standing in for the results.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

from pbmsim.beams import Beam
from pbmsim.microscope import Microscope
from pbmsim.specimens import procedural, scaled
from pbmstream import reconstruct
from pbmstream.monitor.archive import Archive
from pbmstream.results.summary import assess
from pbmstream.storage.logbook import writing
from pbmstream.storage.logbook.database import BEAM_STEPS_S, open_logbook, transaction
from pbmstream.storage.logbook.entry import Entry
from pbmstream.storage.logbook.measurement import make_entry
from pbmstream.storage.paths import LOGBOOK

FRAMES, PERIOD_S = 100_000, 1.05


def entries(out: Path) -> Iterator[Entry]:
    specimen = scaled(procedural(16, 16, 0), (1, 5))
    microscope = Microscope(specimen, Beam("steady"), 200, 0, dwell_s=4e-3, pixel_size_m=2e-9)
    result = reconstruct(microscope.frame().counts, scan=microscope.scan)
    (first := out / "run" / "frame-000000.h5").touch()
    entry = make_entry(result, assess(result), out, first)._replace(stream="run")
    for number in range(FRAMES):
        (out / (name := f"run/frame-{number:06d}.h5")).touch()
        shift = (number - FRAMES) * PERIOD_S
        times = {key: entry.columns[key] + shift for key in ("start_s", "end_s")}
        text = datetime.fromtimestamp(times["start_s"], UTC).isoformat("T", "milliseconds")
        file = {"path": os.fsencode(name), "modified_ns": (out / name).stat().st_mtime_ns}
        bins = [
            (
                level,
                (at / pixels + shift) // BEAM_STEPS_S[level],
                in_pa,
                pixels,
                at + shift * pixels,
                *rest,
            )
            for level, _, in_pa, pixels, at, *rest in entry.bins
        ]
        changes = times | file | {"frame": number, "started": text, "ended": text}
        yield entry._replace(columns=entry.columns | changes, bins=bins)


def show(name: str, action: Callable[[], object]) -> None:
    started = time.perf_counter()
    action()
    print(f"{name:28}{time.perf_counter() - started:6.2f} s")


def main(out: Path) -> None:
    if not (out / LOGBOOK).exists():
        (out / "run").mkdir(parents=True)
        with open_logbook(out, write=True) as database, transaction(database):
            writing.add_entries(database, out, entries(out))
            writing.trim(database)
    print(f"{'logbook':28}{(out / LOGBOOK).stat().st_size / 1e6:6.0f} MB")

    def report(*flags: str) -> None:
        command = [sys.executable, "-m", "pbmstream", "report", str(out), *flags]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)

    show("report", report)
    show("report --csv", lambda: report("--csv", str(out / "report.csv")))
    show("report --html", lambda: report("--html", str(out / "report.html")))
    archive = Archive(out)
    show("page: the whole history", lambda: archive.history("run", None, 0))
    show("page: the last hour", lambda: archive.history("run", None, 3600))
    show("page: the first frame", lambda: archive.results("run", 0, 0, None))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
