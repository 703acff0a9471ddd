from contextlib import ExitStack, closing

import h5py
import numpy as np
import pytest
import tifffile
from scipy.io import savemat

from pbmsim.beams import Beam
from pbmsim.counts import draw_counts
from pbmstream import InputError, read_result, reconstruct
from pbmstream.batch.jobs import BatchOptions
from pbmstream.batch.local import run_locally
from pbmstream.batch.reading import file_frames
from pbmstream.formats.importers import ImportOptions, containers, open_source, unpacking
from pbmstream.formats.importers.arrays import row_reader, sampling
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.protocol.limits import Limits
from support import assert_same_final, outside_data, simulate

pytestmark = pytest.mark.sweep


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/scan 1/counts", data=array, compression="gzip")
        file["entry/preview"], file["note"] = np.ones((4, 4)), "text"


def save_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("y", data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_page_by_page(path, array):
    for page in array:
        tifffile.imwrite(path, page, append=True)


def save_numpy(save):
    def write(path, array):
        with path.open("wb") as file:
            save(file, array)

    return write


WRITERS = {
    "a.npy": save_numpy(np.save),
    "fortran.NPY": save_numpy(lambda file, array: np.save(file, np.asfortranarray(array, ">f4"))),
    "a.npz": save_numpy(
        lambda file, array: np.savez_compressed(file, y=array.astype("i8"), dose=20)
    ),
    "five.MAT": save_numpy(
        lambda file, array: savemat(file, {"y": array.astype(float), "note": "x"})
    ),
    "struct.mat": save_numpy(lambda file, array: savemat(file, {"scan": {"y": array, "n": 3}})),
    "cell.mat": save_numpy(lambda file, array: savemat(file, {"c": np.array([array, 1], object)})),
    "seven.mat": save_matlab_73,
    "a.Hdf5": lambda path, array: save_hdf5(path, array.astype(">u2")),
    "a.tif": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
    "packed.TIFF": lambda path, array: tifffile.imwrite(
        path, array.astype("f4"), compression="zlib", photometric="minisblack"
    ),
    "pages.tif": save_page_by_page,
}


def read(path, **options):
    with closing(open_source(path, ImportOptions(**options))) as source:
        scan, blocks = source.scan, [block.counts for block in source.blocks()]
        return np.concatenate(blocks).reshape(-1, scan.rows, scan.cols, scan.subacquisitions), [
            each.text for each in source.notes
        ]


@pytest.mark.parametrize("axes", ["yxn", "nyx", "ynx"])
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_and_axis_order_gives_the_same_result(tmp_path, counts, name, axes):
    WRITERS[name](tmp_path / name, counts.transpose(["yxn".index(axis) for axis in axes]))
    order = BatchOptions(tmp_path / "out", Settings(), ImportOptions(), Limits())
    note, written = run_locally([tmp_path / name], order, 1, lambda *_: None)
    assert f"--axes {axes}" in note.text
    assert written.status == "written"
    (path,) = (tmp_path / "out").glob("*/frame-000000.h5")
    assert_same_final(read_result(path), reconstruct(counts))


@pytest.mark.parametrize(
    "name", ["a.npy", "a.npz", "struct.mat", "seven.mat", "a.Hdf5", "packed.TIFF"]
)
def test_a_series_is_read_in_pieces(tmp_path, monkeypatch, name):
    monkeypatch.setattr(row_reader, "PIECE_BYTES", 50_000)
    monkeypatch.setattr(sampling, "SAMPLE_ELEMENTS", 300_000)
    monkeypatch.setattr(unpacking, "IN_MEMORY_BYTES", 0)
    microscope = simulate()
    series = np.stack([microscope.frame().counts for _ in range(3)])
    WRITERS[name](tmp_path / name, series)
    np.testing.assert_array_equal(read(tmp_path / name)[0], series)


@pytest.mark.parametrize("axes", ["yxnf", "nyxf"])
@pytest.mark.parametrize("beam", ["steady", "ar1"])
def test_a_series_with_its_frames_last_is_not_guessed_at(tmp_path, axes, beam):
    microscope = simulate(beam=Beam(beam))
    series = np.stack([microscope.frame().counts for _ in range(3)])
    np.save(tmp_path / "a.npy", series.transpose(["fyxn".index(axis) for axis in axes]))
    with pytest.raises(InputError, match="--axes"):
        read(tmp_path / "a.npy")
    np.testing.assert_array_equal(read(tmp_path / "a.npy", axes=axes)[0], series)


def test_a_featureless_specimen_needs_its_axes_given(tmp_path):
    counts = draw_counts(np.random.default_rng(0), np.full((20, 30), 3.0), np.array(4.0), 40)
    np.save(tmp_path / "a.npy", counts)
    with pytest.raises(InputError, match="more than one axis: give --axes"):
        read(tmp_path / "a.npy")
    np.testing.assert_array_equal(read(tmp_path / "a.npy", axes="XYN")[0][0], counts.swapaxes(0, 1))


def test_the_published_reference_is_found_and_turned():
    path = outside_data("reference/peng_him32.npz")
    frames, (note,) = read(path)
    with np.load(path) as published:
        np.testing.assert_array_equal(frames[0], published["yTr"].transpose(1, 2, 0))
    assert "yTr (200, 32, 32) as --axes nyx" in note


def test_files_that_matlab_wrote_are_read_with_matlabs_axes():
    found = {}
    with ExitStack() as stack:
        for name in ("test_basic_v7.mat", "test_basic_v73.mat"):
            stored = containers.open_arrays(outside_data(f"mat/{name}"), stack)["uint16_array"]
            found[name] = stored.read((slice(None), slice(None))).tolist()
    assert list(found.values()) == [[[1, 2, 3], [4, 5, 6]]] * 2
    cube = read(outside_data("mat/test3dmatrix_7.4_GLNX86.mat"), axes="yxn")[0][0]
    np.testing.assert_array_equal(cube, np.arange(1, 25).reshape(2, 3, 4, order="F"))


def test_several_candidates_are_listed(tmp_path, counts):
    np.savez(tmp_path / "a.npz", first=counts, second=counts[:9], weights=counts / 7)
    with pytest.raises(
        InputError, match=r"first \(32, 64, 200\), second \(9, 64, 200\). Name one with --variable"
    ):
        read(tmp_path / "a.npz")
    assert read(tmp_path / "a.npz", variable="second")[0].shape == (1, 9, 64, 200)
    with pytest.raises(InputError, match="no numeric array 'third'; it has first"):
        read(tmp_path / "a.npz", variable="third")


def grey_stack(counts):
    return np.rint(
        10 * counts.mean(-1, keepdims=True)
        + 100
        + np.random.default_rng(0).normal(0, 3, counts.shape)
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda counts: counts * 0.163, "volts"),
        (lambda counts: counts - 0.5, "negative"),
        (lambda counts: counts.sum(-1), "grey levels"),
        (grey_stack, "grey levels"),
        (lambda counts: np.zeros((2, 5000)), "--sample-rate"),
        (lambda counts: np.array([{}]), "not a NumPy array"),
    ],
)
def test_what_is_not_counts_is_named(tmp_path, counts, make, cause):
    np.save(tmp_path / "a.npy", make(counts))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.npy")


def test_a_colour_picture_is_not_three_sub_acquisitions(tmp_path, counts):
    tifffile.imwrite(tmp_path / "a.tif", counts[..., :3], photometric="rgb")
    with pytest.raises(InputError, match="colour picture"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.97])
@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_named(tmp_path, counts, name, share):
    path = tmp_path / name
    WRITERS[name](path, counts)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_a_series_with_a_flat_first_axis_is_not_guessed_at(tmp_path):
    microscope = simulate(beam=Beam("steady", 2), n=10)
    series = np.stack([microscope.frame().counts for _ in range(16)])
    np.save(tmp_path / "a.npy", series.transpose(3, 1, 2, 0))
    with pytest.raises(InputError, match="more than one axis"):
        read(tmp_path / "a.npy")


def test_axes_that_the_counts_contradict_and_idle_options_get_notes(tmp_path, counts):
    np.save(tmp_path / "a.npy", counts)
    assert read(tmp_path / "a.npy", axes="yxn")[1] == []
    idle, doubt = read(tmp_path / "a.npy", axes="nyx", subacquisitions=5)[1]
    assert idle.startswith("--subacquisitions had no effect")
    assert doubt.startswith("check --axes nyx")


@pytest.mark.parametrize(("axes", "doubted"), [("yxn", False), ("nyx", True)])
def test_a_doubt_about_the_axes_stays_with_the_result(tmp_path, counts, axes, doubted):
    np.save(tmp_path / "a.npy", counts)
    (frame,) = file_frames(tmp_path / "a.npy", ImportOptions(axes=axes), print)
    warnings = refine_offline(frame, Settings()).result.warnings
    assert any(f"check --axes {axes}" in warning for warning in warnings) == doubted


def test_hdf5_links_are_followed_and_each_dataset_is_one_candidate(tmp_path, counts):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["counts"] = counts
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file["entry/detector/data"] = h5py.ExternalLink("raw.h5", "/counts")
        file["entry/plot/data"] = h5py.SoftLink("/entry/detector/data")
        file["entry/loop"], file["broken"] = h5py.SoftLink("/entry"), h5py.SoftLink("/nowhere")
    for variable in (None, "/entry/plot/data"):
        np.testing.assert_array_equal(read(tmp_path / "a.nxs", variable=variable)[0][0], counts)


def test_the_cells_of_a_matlab_73_file_are_read_as_those_of_a_v7_file():
    with ExitStack() as stack:
        old, new = (
            containers.open_arrays(outside_data(f"mat/test_basic_{name}.mat"), stack)
            for name in ("v7", "v73")
        )
        whole = (slice(None), slice(None))
        cell = new["cell_array{2}"].read(whole)
        np.testing.assert_array_equal(cell, old["cell_array{2}"].read(whole))
    assert cell.shape == (2, 2)
