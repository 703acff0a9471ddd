import numpy as np
import pytest

from pbmsim.beam_traces import read_beam_trace
from pbmstream import InputError, read_result
from support import assert_one_line_error, outside_data, run_cli


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1.5\n3\n4.5\n", "utf-8"),
        ("-1.5e-12\r\n-3e-12\r\n-4.5e-12\r\n\r\n", "utf-8-sig"),
        ("Run 7\n\nt (s);I (pA);\n0;1,5;\n0,5;3;\n1;4,5;\n", "utf-16"),
        ("current,time\n1.5,10\n3,11\n4.5,12\n", "utf-8"),
        ("# logged\n0  1.5\n1  3\n2  4.5", "utf-8"),
        ('time,kV,"Current (A)"\n2026-01-01T10:00,30,1\n2026-01-01T10:01,30,2\n'
         "2026-01-01T10:02,30,3\n", "utf-8"),
    ],
)  # fmt: skip
def test_tables_as_meters_and_spreadsheets_write_them(tmp_path, text, encoding):
    (path := tmp_path / "trace.csv").write_bytes(text.encode(encoding))
    trace = read_beam_trace(path)
    np.testing.assert_allclose(trace.shares, [0.5, 1, 1.5])
    np.testing.assert_allclose(trace.times, [0, 0.5, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("1\n", "two samples"),
        ("1\noverload\n2\n", "line 2"),
        ("1\nnan\n2\n", "sample 2"),
        ("1\n-1\n2\n", "sign"),
        ("1,2,3\n2,2,3\n", "3 columns"),
        ("current\n1,5\n2,5\n", "with a point"),
        ("time,current\n1,\n2,\n3,\n", "currents is empty"),
        ("t,kV,current\n1,30,\n2,30,\n", "currents is empty"),
        ("time,current\n1,\n2,5\n3,6\n", "line 2 has no current"),
        ("time,current\n1,overload\n2,5\n3,6\n", "line 2 has no current"),
        ("current\noverload\n5\n6\n", "line 2 has no current"),
        ("2,1\n1,1\n3,1\n", "must rise"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, cause):
    (path := tmp_path / "trace.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_beam_trace(path)


def test_a_trace_is_stretched_over_all_the_frames_at_its_own_times(tmp_path):
    np.save(tmp_path / "trace.npy", [[0, 1], [0.999, 1], [1, 3], [4, 3]])
    flags = ("--beam-trace", "trace.npy", "--frames", 4, "--size", 16, "--dose", 10)
    done = run_cli("simulate", "--out", "a.npy", "--truth", "truth.npz", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with np.load(tmp_path / "truth.npz") as truth:
        np.testing.assert_allclose(truth["dose"].mean(axis=(1, 2)), [4, 12, 12, 12], rtol=1e-3)
    done = run_cli("simulate", "--out", "b.npy", "--beam", "hum", *flags, cwd=tmp_path)
    assert_one_line_error(done, "whole beam")


def test_a_real_beam_over_a_real_micrograph_is_followed_through_the_processor(serve, tmp_path):
    rig, truth = serve(), tmp_path / "truth.npz"
    run_cli(
        "simulate", "--to", rig.listen, "--size", 384, "--truth", truth, "--rows-per-message", 8,
        "--image", outside_data("micrographs/nanowires.png"),
        "--beam-trace", outside_data("beam/cyclotron_current.npy"),
    )  # fmt: skip
    result = read_result(rig.expect("frame")["path"])
    with np.load(truth) as file:
        error = np.sqrt(np.mean((result.dose - file["dose"][0]) ** 2)) / 20
    assert error < 0.012
    assert result.warnings == []
