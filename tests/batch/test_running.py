from dataclasses import replace

from pbmstream.batch import running
from pbmstream.batch.jobs import BatchOptions, Job
from pbmstream.formats.importers import ImportOptions
from pbmstream.frames.settings import Settings
from pbmstream.protocol.limits import Limits


def test_a_results_line_tells_of_hum(tmp_path, result):
    beam = replace(result.beam, kind="hum", hum_frequency=1e-4, hum_amplitude=0.05)
    humming = replace(result, beam=beam, scan=replace(result.scan, dwell_s=2e-6))
    batch = BatchOptions(
        out=tmp_path, settings=Settings(), options=ImportOptions(), limits=Limits()
    )
    job = Job(tmp_path / "a.npy")
    outcome = running._deliver(job, batch, tmp_path / "a.h5", "mark", lambda: humming)
    assert "it hums at 50 Hz, with an amplitude of 5.0%" in outcome.details
