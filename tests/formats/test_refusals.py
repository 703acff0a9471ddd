"""A file that can't be used is refused for its true reason, and before it is read."""

import io
import struct
import tracemalloc
import zipfile
import zlib
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
import tifffile
from scipy.io import loadmat, savemat
from scipy.sparse import eye_array

from imported import assert_holds, imported
from pbmsim.beams import Beam
from pbmsim.specimens import procedural
from pbmstream import InputError
from pbmstream.formats.importers.containers import open_arrays
from pbmstream.storage.results import write_result
from rigs import free_address
from support import assert_one_line_error, run_cli, simulate


def npy_header(shape):
    header = io.BytesIO()
    fields = {"descr": "|u1", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def declare_npz(path, shape):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("counts.npy", npy_header(shape))


def declare_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("counts", shape, "u1", chunks=(1, 1, 1))[0, 0, 0] = 1


def declare_matlab(path, shape):
    """A small compressed variable, with its dimensions changed."""
    cube, file = np.ones((3, 5, 7), "u1"), io.BytesIO()
    savemat(file, {"scan": {"y": cube, "n": 1}} if "struct" in path.name else {"y": cube})
    body = file.getvalue()[128:].replace(struct.pack("<3i", 3, 5, 7), struct.pack("<3i", *shape))
    packed = zlib.compress(body)
    path.write_bytes(file.getvalue()[:128] + struct.pack("<II", 15, len(packed)) + packed)


def declare_tiff(path, shape):
    pages = np.ones((2, 8, 8), "u1")
    tifffile.imwrite(path, pages, metadata=None, compression="zlib")
    with tifffile.TiffFile(path, mode="r+b") as file:
        for page in list(file.pages):
            for tag, size in zip(
                ("ImageLength", "RowsPerStrip", "ImageWidth"),
                (shape[0], shape[0], shape[1]),
                strict=True,
            ):
                page.tags[tag].overwrite(size, dtype="I")


def declare_ome(path, shape):
    tifffile.imwrite(path, np.ones((2, 8, 8), "u1"), metadata={"axes": "TYX"})
    xml = tifffile.tiffcomment(path).replace('SizeT="2"', f'SizeT="{shape[0] * shape[1]}"')
    tifffile.tiffcomment(path, xml)


DECLARERS = {
    "a.npy": lambda path, shape: path.write_bytes(npy_header(shape)),
    "a.npz": declare_npz,
    "a.h5": declare_hdf5,
    "a.mat": declare_matlab,
    "struct.mat": declare_matlab,
    "a.tif": declare_tiff,
    "a.ome.tif": declare_ome,
}


@pytest.mark.parametrize("shape", [(100_000, 100_000, 200), (9000, 9000, 30)])
@pytest.mark.parametrize("name", DECLARERS)
def test_a_declared_size_is_refused_by_its_limit(tmp_path, name, shape):
    DECLARERS[name](tmp_path / name, shape)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"over the limit (\w+) = .* set \1 under \[limits\]"):
            imported(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 1 << 24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("command", ["process", "replay", "inspect", "export"])
def test_the_configured_limits_apply_to_every_kind_of_file(
    tmp_path, counts, result, recording, command
):
    (tmp_path / "small.toml").write_text("[limits]\nframe_pixels = 50")
    np.save(tmp_path / "a.npy", counts)
    write_result(result, tmp_path / "a.h5")
    files = {"inspect": (recording, "a.h5"), "export": ("a.h5",), "replay": ("a.npy",)}
    flags = ("--to", free_address(), "--timeout", 1) if command == "replay" else ()
    for file in files.get(command, (recording, "a.npy")):
        done = run_cli(command, file, "--config", "small.toml", *flags, cwd=tmp_path)
        assert_one_line_error(done, "frame_pixels = 50", "[limits]")
        assert "damage" not in (done.stdout + done.stderr).lower()


def pictures(pages, level, noise, dtype="u1", gains=0.0):
    rng = np.random.default_rng(0)
    scene = level * (0.6 + 0.8 * procedural(64, 96, 0))
    stack = [rng.normal((1 + gains * k) * scene, noise) for k in range(pages)]
    return np.clip(stack, 0, np.iinfo(dtype).max - 1).astype(dtype)


@pytest.mark.parametrize("axes", [None, "nyx", "yxn", "xny"])
@pytest.mark.parametrize(
    "stack",
    [
        pictures(2, 140, 10, gains=0.09),
        pictures(3, 110, 30),
        pictures(20, 100, 25),
        pictures(6, 30, 8, gains=0.1),
        pictures(10, 30_000, 2000, "u2"),
        pictures(1, 120, 4),
        np.random.default_rng(0).integers(0, 256, (10, 64, 96)),
        4 * np.random.default_rng(0).poisson(pictures(1, 30, 0), (8, 64, 96)),  # shot noise
    ],
)
def test_grey_levels_are_refused_whatever_the_axes(tmp_path, stack, axes):
    np.save(tmp_path / "a.npy", stack)
    with pytest.raises(InputError, match="grey levels"):
        imported(tmp_path / "a.npy", axes=axes)


@pytest.mark.parametrize(
    ("dose", "n", "yields"),
    [(20, 1, (1, 5)), (20, 2, (1, 5)), (200, 10, (2, 8)), (200, 50, (2, 8)), (150, 10, (5, 5.1))],
)
def test_coarse_counts_are_not_taken_for_grey_levels(tmp_path, dose, n, yields):
    counts = simulate((64, 96), Beam("ar1", dose), n, yields=yields).frame().counts
    np.save(tmp_path / "a.npy", counts)
    assert_holds(imported(tmp_path / "a.npy", axes="yxn"), counts)


def with_unknown_filter(path, counts):
    with h5py.File(path, "w") as file:
        options = {"compression": 40_000, "allow_unknown_filter": True, "chunks": counts.shape}
        data = file.create_dataset("counts", counts.shape, "u1", **options)
        data.id.write_direct_chunk((0, 0, 0), b"packed")


def with_lzw_tag(path, counts):
    tifffile.imwrite(path, counts[:2], compression="zlib", metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for page in list(file.pages):
            page.tags["Compression"].overwrite(5)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.h5", with_unknown_filter, "filter 40000, for which no plugin"),
        ("a.tif", with_lzw_tag, "LZW, needs a codec"),
        ("a.hdf", lambda path, _: path.write_bytes(b"\x0e\x03\x13\x01" * 50), "HDF4"),
        ("a.mat", lambda path, _: path.write_text("# Created by Octave 9"), "Octave"),
        ("a.npz", lambda path, _: path.write_text("1,2,3\n"), "not a NumPy archive"),
        ("a.npy", lambda path, _: np.save(path, np.array([{}])), "Python objects"),
    ],
)
def test_a_sound_file_is_not_called_damaged(tmp_path, counts, name, write, cause):
    write(tmp_path / name, counts)
    with pytest.raises(InputError, match=cause) as refusal:
        imported(tmp_path / name)
    assert "damaged" not in str(refusal.value)


def test_a_file_is_read_by_its_contents_when_its_suffix_has_other_sender(tmp_path, counts):
    np.savez(tmp_path / "a.npz", counts)
    assert_holds(imported((tmp_path / "a.npz").rename(tmp_path / "a.mat")), counts)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_changed_byte_is_damage(tmp_path, counts, name):
    path = tmp_path / name
    savemat(path, {"y": counts}, do_compression=True) if "mat" in name else np.savez(path, counts)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        imported(path)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_variables_are_those_that_scipy_reads(tmp_path, options):
    numbers = {t: np.arange(6).reshape(2, 3).astype(t) for t in ("u1", "i2", "i8", "f4", "f8")}
    variables = numbers | {"tiny": np.uint8([[7]]), "text": "abc", "z": np.array([[1j]])}
    if "format" not in options:
        cell = np.array([numbers["i2"], "x", np.zeros((0, 0)), {"deep": numbers["f4"]}], object)
        variables |= {"s": {"a": "x", "sparse": eye_array(2), "c": cell, "b": numbers["u1"] > 2}}
    savemat(tmp_path / "a.mat", variables, **options)
    loaded = loadmat(tmp_path / "a.mat", spmatrix=False)
    expected = {name: loaded[name] for name in (*numbers, "tiny")}
    if "s" in loaded:
        cell = loaded["s"]["c"].item()[0]
        expected |= {"s/c{1}": cell[0], "s/c{3}": cell[2], "s/c{4}/deep": cell[3]["deep"].item()}
        expected["s/b"] = loaded["s"]["b"].item()
    with ExitStack() as stack:
        arrays = open_arrays(tmp_path / "a.mat", stack)
        assert arrays.keys() == expected.keys()
        for name, array in arrays.items():
            np.testing.assert_array_equal(
                array.read((slice(None),) * 2), expected[name], strict=True
            )
