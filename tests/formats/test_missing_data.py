"""What a file lacks, or flags, is missing and never zeros."""

import subprocess
import sys
from contextlib import ExitStack

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from h5py import h5p, h5s

from imported import assert_holds, imported
from pbmsim.beams import Beam
from pbmstream import InputError, read_frames, read_result, reconstruct
from pbmstream.formats.importers.arrays import row_reader
from pbmstream.formats.importers.containers import open_arrays
from support import assert_same_final, kinds, run_cli, simulate, wait_until

PIXELS = np.arange(32 * 64).reshape(32, 64)
ROWS = PIXELS // 64


@pytest.fixture
def series():
    microscope = simulate(n=40)
    return np.stack([microscope.frame().counts for _ in range(5)])


def save(path, array, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("counts", data=array, **options)


@pytest.mark.parametrize("chunks", [(8, 64, 200), (5, 16, 50), (1, 1, 200)])
@pytest.mark.parametrize("pixels", [24 * 64, 19 * 64, 19 * 64 + 21])
def test_a_scan_that_stopped_early_ends_where_it_stopped(tmp_path, counts, chunks, pixels):
    rows, rest = divmod(pixels, 64)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("counts", counts.shape, "u1", chunks=chunks)
        data[:rows], data[rows, :rest] = counts[:rows], counts[rows, :rest]
    found = imported(tmp_path / "a.h5")
    assert_holds(found, counts, pixels > PIXELS)
    assert "chunks of counts were never written" in found.notes


def test_vacuum_that_was_written_stays_vacuum(tmp_path, counts):
    counts[20:] = 0
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("counts", counts.shape, "u1", chunks=(4, 32, 200))
        data[:4], data[4:8, :32], data[8:] = counts[:4], counts[4:8, :32], counts[8:]
    assert_holds(imported(tmp_path / "a.h5"), counts, (ROWS // 4 != 1) | (PIXELS % 64 < 32))


def test_a_series_gets_results_only_for_the_frames_that_were_written(tmp_path, series):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        shape = (10**9, *series.shape[1:])
        data = file.create_dataset("counts", shape, "u1", chunks=(2, 8, 64, 40))
        data[:2], data[4] = series[:2], series[4]
    done = run_cli("process", "a.h5", "--axes", "fyxn", cwd=tmp_path)
    assert "999999997 of its 1000000000 frames hold no data" in done.stderr
    assert sorted(path.stem[-1] for path in tmp_path.glob("results/a/*.h5")) == ["0", "1", "4"]


@pytest.mark.parametrize(
    ("chunks", "planes", "cause"),
    [((1, 32, 64), 120, "every pixel lacks.*80 of the 200 chunks"), (None, 0, "never written")],
)
def test_a_frame_with_no_whole_pixel_is_refused(tmp_path, counts, chunks, planes, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("counts", (200, 32, 64), "u1", chunks=chunks)
        for plane in range(planes):
            data[plane] = counts[..., plane]
    with pytest.raises(InputError, match=cause):
        imported(tmp_path / "a.h5", axes="nyx")


@pytest.mark.parametrize(("depth", "frames"), [(1, 3), (40, 4)])
def test_a_last_frame_that_lacks_sub_acquisitions_costs_no_other(tmp_path, series, depth, frames):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("counts", (frames, 40, 32, 64), "u1", chunks=(1, depth, 32, 64))
        data[:2], data[2, :9] = series[:2].transpose(0, 3, 1, 2), series[2].transpose(2, 0, 1)[:9]
    done = run_cli("process", "a.h5", "--axes", "fnyx", "--integrate", 3, cwd=tmp_path)
    assert "every pixel of frame 2 is flagged or lacks sub-acquisitions" in done.stderr
    integrated = read_result(tmp_path / "results/a/integrated-000000.h5")
    np.testing.assert_array_equal(integrated.total, series[:2].sum(axis=(0, 3)))


@pytest.mark.parametrize("fault", [None, "file", "dataset", "short", "unwritten", "unmapped"])
def test_a_virtual_dataset_has_what_its_sources_have(tmp_path, counts, fault):
    layout, valid = h5py.VirtualLayout(counts.shape, counts.dtype), np.ones((32, 64), bool)
    save(tmp_path / "even.h5", counts[::2])
    layout[::2] = h5py.VirtualSource("/elsewhere/even.h5", "counts", (16, 64, 200))
    if fault != "unmapped":
        layout[1::2] = h5py.VirtualSource("odd.h5", "counts", (16, 64, 200))
    kept = {None: 16, "short": 8, "unwritten": 8}.get(fault, 0)
    valid[1 + 2 * kept :: 2] = False
    if fault != "file":
        with h5py.File(tmp_path / "odd.h5", "w") as file:
            name, shape = "other" if fault == "dataset" else "counts", 8 if fault == "short" else 16
            data = file.create_dataset(name, (shape, 64, 200), "u1", chunks=(4, 64, 200))
            data[:kept] = counts[1::2][:kept]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("counts", layout)
    found = imported(tmp_path / "a.h5")
    assert_holds(found, counts, valid)
    assert fault not in ("file", "dataset") or "odd.h5, which is missing" in found.notes


def test_numbered_sources_are_frames_and_an_absent_one_is_left_out(tmp_path, series):
    shape, settings = series.shape[1:], h5p.create(h5p.DATASET_CREATE)
    space = h5s.create_simple((0, *shape), (h5s.UNLIMITED, *shape))
    space.select_hyperslab((0,) * 4, (h5s.UNLIMITED, 1, 1, 1), (1,) * 4, (1, *shape))
    settings.set_virtual(space, b"part%b.h5", b"counts", h5s.create_simple(shape))
    for number in range(3):
        save(tmp_path / f"part{number}.h5", series[number])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"counts", h5py.h5t.NATIVE_UINT8, space, settings)
    assert_holds(imported(tmp_path / "a.h5", axes="fyxn"), series[:3])


def test_a_source_that_is_reshaped_is_read_whole_or_refused(tmp_path, counts):
    layout = h5py.VirtualLayout(counts.shape, counts.dtype)
    layout[:] = h5py.VirtualSource("list.h5", "counts", (32 * 64, 200))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("counts", layout)
    with pytest.raises(InputError, match=r"list\.h5, which is missing"):
        imported(tmp_path / "a.h5")
    save(tmp_path / "list.h5", counts.reshape(-1, 200))
    assert_holds(imported(tmp_path / "a.h5"), counts)
    with h5py.File(tmp_path / "list.h5", "w") as file:
        file.create_dataset("counts", (32 * 64, 200), "u1", chunks=(64, 200))[:64] = counts[0]
    with pytest.raises(InputError, match="never written"):
        imported(tmp_path / "a.h5")


def test_links_and_raw_files_that_lead_nowhere_are_named(tmp_path, counts):
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/data"] = h5py.ExternalLink("gone.h5", "/counts")
    with pytest.raises(InputError, match=r"entry/data \(a link to gone\.h5, which is missing"):
        imported(tmp_path / "a.nxs")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("counts", counts.shape, "u1", external=[("b.raw", 0, counts.size)])
    for state, content in (("missing", None), ("cut short", counts[:20])):
        if content is not None:
            content.tofile(tmp_path / "b.raw")
        with pytest.raises(InputError, match=rf"b\.raw, which is {state}"):
            imported(tmp_path / "b.h5")
    counts.tofile(tmp_path / "b.raw")
    assert_holds(imported(tmp_path / "b.h5"), counts)


def ome_in_parts(folder, frames):
    """A series with one file for each frame, of (n, rows, cols)."""
    n, rows, cols = frames[0].shape
    parts = "".join(
        f'<TiffData FirstT="{k}" PlaneCount="{n}"><UUID FileName="{k}.ome.tif">urn:{k}</UUID>'
        "</TiffData>"
        for k in range(len(frames))
    )
    for k, frame in enumerate(frames):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:{k}"><Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="{cols}" '
            f'SizeY="{rows}" SizeZ="{n}" SizeC="1" SizeT="{len(frames)}">{parts}</Pixels>'
            "</Image></OME>"
        )
        tifffile.imwrite(folder / f"{k}.ome.tif", frame, description=xml, metadata=None)


def test_an_ome_series_goes_without_the_frame_whose_file_is_absent(tmp_path, series):
    ome_in_parts(tmp_path, series[:3].transpose(0, 3, 1, 2))
    assert_holds(imported(tmp_path / "0.ome.tif"), series[:3])
    (tmp_path / "1.ome.tif").unlink()
    found = imported(tmp_path / "0.ome.tif")
    assert_holds(found, series[:3], np.array([True, False, True])[:, None, None])
    assert "1.ome.tif, which is missing" in found.notes


def test_tiff_tiles_that_were_never_written_are_missing(tmp_path, series):
    planes = series[0].transpose(2, 0, 1)
    tiles = (None if (y, x) == (0, 16) else plane[y : y + 16, x : x + 16]
             for plane in planes for y in (0, 16) for x in range(0, 64, 16))  # fmt: skip
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=planes.shape, dtype="u1", tile=(16, 16))
    assert_holds(imported(tmp_path / "a.tif"), series[0], (ROWS > 15) | (PIXELS % 64 // 16 != 1))


WRITER = """
import sys, h5py, numpy as np
file = h5py.File(sys.argv[1], "w", libver="earliest" if sys.argv[2] == "old" else "latest")
data = file.create_dataset("counts", (32, 64, 200), "u1", chunks=(32, 64, 200))
if sys.argv[2] == "swmr":
    file.swmr_mode = True
data[:20] = np.load(sys.argv[3])[:20]
file.flush()
print(flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("mode", ["old", "latest", "swmr"])
def test_a_file_that_a_writer_has_or_left_open_is_read_as_far_as_it_goes(tmp_path, counts, mode):
    np.save(tmp_path / "a.npy", counts)
    with h5py.File(tmp_path / "master.nxs", "w") as file:
        file["data"] = h5py.ExternalLink("a.h5", "counts")
    command = [sys.executable, "-c", WRITER, tmp_path / "a.h5", mode, tmp_path / "a.npy"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        found = [imported(tmp_path / name) for name in ("a.h5", "master.nxs")]
        writer.kill()
    for each in (*found, imported(tmp_path / "a.h5")):
        assert_holds(each, counts, ROWS < 20)
        assert "without closing it" in each.notes


def test_reading_does_not_lock_the_writer_out(tmp_path, counts):
    save(tmp_path / "a.h5", counts)
    with ExitStack() as stack:
        open_arrays(tmp_path / "a.h5", stack)
        script = "import sys, h5py; h5py.File(sys.argv[1], 'a').close()"
        assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.h5"]).returncode == 0


@pytest.mark.parametrize("plugin", [hdf5plugin.Bitshuffle(), hdf5plugin.Blosc(), hdf5plugin.LZ4()])
def test_compression_plugins_are_used(tmp_path, counts, plugin):
    save(tmp_path / "a.h5", counts, **plugin)
    assert_holds(imported(tmp_path / "a.h5"), counts)


@pytest.mark.parametrize(("axes", "chunks"), [("nyx", (1, 32, 64)), ("yxnf", (8, 8, 40, 3))])
def test_each_chunk_is_read_about_once(tmp_path, monkeypatch, series, axes, chunks):
    monkeypatch.setattr(row_reader, "PIECE_BYTES", 10_000)
    series = series if "f" in axes else series[:1]
    stored = series.transpose(["fyxn".index(axis) for axis in axes.rjust(4, "f")]).squeeze()
    save(tmp_path / "a.h5", stored, chunks=chunks, compression="gzip")
    touched, read = [], h5py.Dataset.__getitem__

    def counting(data, index):
        places = (np.arange(size)[part] for size, part in zip(data.shape, index, strict=True))
        touched.append(np.prod([len(set(at // k)) for at, k in zip(places, chunks, strict=True)]))
        return read(data, index)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    assert_holds(imported(tmp_path / "a.h5", axes=axes), series)
    assert sum(touched[1:]) == touched[0]  # the sample's, which meets every chunk


@pytest.mark.parametrize(
    ("dtype", "marker", "part"),
    [
        ("u2", 65535, slice(None)),
        ("u2", 65535, 7),
        ("u2", 4095, slice(None)),
        ("u1", 255, slice(None)),
        ("u4", 2**32 - 1, slice(None)),
        ("i4", -1, slice(None)),
        ("f4", np.nan, 3),
        ("f8", 65535, slice(None)),
    ],
)
def test_flagged_pixels_are_not_valid(tmp_path, counts, dtype, marker, part):
    flagged = (PIXELS % 64 == 0) | (ROWS == 9) | (PIXELS == 777)
    stored = counts.astype(dtype)
    stored[flagged, part] = marker
    np.save(tmp_path / "a.npy", stored.transpose(2, 0, 1))
    assert_holds(imported(tmp_path / "a.npy"), counts, ~flagged)


def test_frames_that_still_hold_their_fill_value_are_left_out(tmp_path, series):
    stored = series[:3].astype("f4")
    stored[2] = np.nan
    np.save(tmp_path / "a.npy", stored)
    done = run_cli("process", "a.npy", "--axes", "fyxn", cwd=tmp_path)
    assert done.stdout.endswith("2 written, 0 skipped, 0 failed\n")
    assert "frame 2 holds no data" in done.stderr


def test_an_offset_is_not_taken_for_flags(tmp_path, counts):
    np.save(tmp_path / "a.npy", counts.astype("i2") - 1)
    with pytest.raises(InputError, match="negative"):
        imported(tmp_path / "a.npy", axes="yxn")


def test_a_files_own_mask_and_fill_value_flag_pixels(tmp_path, counts):
    stored = counts.astype("u2")
    stored[3, 4, 5] = 999
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file.create_dataset("detector/data", data=stored.T).attrs["_FillValue"] = 999
        file["detector/pixel_mask"] = 8 * (PIXELS % 50 == 1).T
    valid = (PIXELS % 50 != 1) & (PIXELS != 3 * 64 + 4)
    assert_holds(imported(tmp_path / "a.nxs", axes="nxy"), counts, valid)
    np.savez(tmp_path / "b.npz", data=counts, mask=np.broadcast_to(~valid[..., None], counts.shape))
    assert_holds(imported(tmp_path / "b.npz"), counts, valid)
    np.savez(tmp_path / "c.npz", data=counts, mask=valid)
    found = imported(tmp_path / "c.npz")
    assert_holds(found, counts)
    assert "mask is not applied" in found.notes


@pytest.mark.parametrize("dose", [20, 2])
def test_the_beam_is_estimated_without_the_flagged_pixels(tmp_path, dose):
    microscope = simulate((64, 64), Beam("steady", dose), serpentine=True)
    counts = microscope.frame().counts.astype("u2")
    whole = reconstruct(counts, scan=microscope.scan)
    flagged = np.random.default_rng(0).random((64, 64)) < 0.3
    counts[flagged] = 65535
    np.save(tmp_path / "a.npy", counts)
    assert (
        run_cli("process", "a.npy", "--serpentine", "--axes", "yxn", cwd=tmp_path).returncode == 0
    )
    result = read_result(tmp_path / "results/a/frame-000000.h5")
    flagged[1::2] = flagged[1::2, ::-1]
    np.testing.assert_array_equal(result.valid, ~flagged)
    np.testing.assert_array_equal(result.total, np.where(flagged, np.nan, whole.total))
    assert np.isnan(result.eta[flagged]).all()
    assert np.nanmean(result.dose) == pytest.approx(whole.dose.mean(), rel=0.04)
    assert kinds(result) == ["flagged pixels"]
    assert result.scan.meta == {}


def test_flags_survive_replay_and_recording(tmp_path, counts, serve):
    counts = counts.astype("u2")
    counts[PIXELS % 37 == 0] = 65535
    np.save(tmp_path / "a.npy", counts)
    rig = serve(record=True)
    assert run_cli("replay", tmp_path / "a.npy", "--to", rig.listen).returncode == 0
    live = rig.result()
    np.testing.assert_array_equal(live.valid, PIXELS % 37 != 0)
    run_cli("process", "a.npy", "--out", "direct", cwd=tmp_path)
    assert_same_final(read_result(tmp_path / "direct/a/frame-000000.h5"), live)
    wait_until(lambda: "whole" in run_cli("inspect", tmp_path / "out").stdout, "the recording")
    run_cli("process", "out", "--out", "again", cwd=tmp_path)
    assert_same_final(read_result(tmp_path / "again/a/frame-000000.h5"), live)
    (recorded,) = read_frames(next(tmp_path.glob("out/a/*.pbm")))
    assert_same_final(reconstruct(recorded.counts, scan=recorded.scan), live)
