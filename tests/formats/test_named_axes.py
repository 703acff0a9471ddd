"""A specimen with no features gives no hint of its axes, so only the file's own word can."""

import h5py
import numpy as np
import pytest
import tifffile
from rsciio import emd, hspy, nexus

from imported import assert_holds, imported
from pbmsim.counts import draw_counts
from pbmstream import InputError

AXES = {"y": ("y", 2.5, "nm"), "x": ("x", 2.5, "nm"), "n": ("time", 0.05, "µs"), "f": ("t", 2, "s")}


@pytest.fixture
def plain():
    rng = np.random.default_rng(0)
    return np.stack([draw_counts(rng, np.full((20, 30), 3.0), np.array(4.0), 40) for _ in range(6)])


def turned(series, order):
    if "f" not in order:
        return series[0].transpose(["yxn".index(axis) for axis in order])
    return series.transpose(["fyxn".index(axis) for axis in order])


def by_rosetta(module):
    def write(path, array, order, described=AXES):
        axes = [
            dict(zip(("name", "scale", "units"), described[role], strict=True))
            | {"size": size, "offset": 0.0, "navigate": role != "n", "_type": "UniformDataAxis"}
            | {"index_in_array": index}
            for index, (role, size) in enumerate(zip(order, array.shape, strict=True))
        ]
        signal = {
            "data": array,
            "axes": axes,
            "metadata": {"General": {"title": "c"}, "Signal": {"signal_type": ""}},
            "attributes": {"_lazy": False},
            "package_info": {"name": "hyperspy", "version": "2"},
        }
        empty = ("original_metadata", "tmp_parameters", "learning_results", "models")
        module.file_writer(path, signal | {key: {} for key in empty})

    return write


def with_dimension_scales(path, array, order):
    with h5py.File(path, "w") as file:
        file["counts"] = array
        for dimension, role, size in zip(file["counts"].dims, order, array.shape, strict=True):
            name, step, unit = AXES[role]
            file[f"scan_{name}"] = np.arange(size, dtype="f4") * step
            file[f"scan_{name}"].attrs["units"] = np.bytes_(unit.encode("latin-1"))
            dimension.attach_scale(file[f"scan_{name}"])


def as_old_nexus(path, array, order):
    with h5py.File(path, "w") as file:
        file["entry/detector/data"] = array
        file["entry/plot/data"] = h5py.SoftLink("/entry/detector/data")
        file["entry/plot/data"].attrs["axes"] = ":".join(AXES[role][0] for role in order)
        for role, size in zip(order, array.shape, strict=True):
            name, step, unit = AXES[role]
            file[f"entry/plot/{name}"] = -step * np.arange(size + 1)  # falling, and bin edges
            file[f"entry/plot/{name}"].attrs["units"] = unit


WRITERS = {
    "a.hspy": by_rosetta(hspy),
    "a.emd": by_rosetta(emd),
    "a.nxs": by_rosetta(nexus),
    "old.nxs": as_old_nexus,
    "scales.h5": with_dimension_scales,
}


@pytest.mark.parametrize("order", ["yxn", "nxy", "xny", "nyxf"])
@pytest.mark.parametrize("name", WRITERS)
def test_hdf5_conventions_give_the_order_the_pixel_size_and_the_dwell(tmp_path, plain, name, order):
    WRITERS[name](str(tmp_path / name), turned(plain, order), order)
    found = imported(tmp_path / name)
    assert_holds(found, plain[: 6 if "f" in order else 1])
    assert (found.scan.pixel_size_m, found.scan.dwell_s) == pytest.approx(
        (2.5e-9, 2e-6), rel=1e-5, abs=0
    )


def test_flags_outrank_the_file(tmp_path, plain):
    WRITERS["a.hspy"](tmp_path / "a.hspy", plain[0], "yxn")
    found = imported(tmp_path / "a.hspy", axes="xyn", scan_fields={"pixel_size_m": 1e-9})
    assert_holds(found, plain[0].swapaxes(0, 1))
    assert (found.scan.pixel_size_m, found.scan.dwell_s) == (1e-9, 2e-6)


def test_scales_that_cannot_be_right_or_be_kept_get_a_note(tmp_path, plain):
    described = {"y": ("Y", 50, "Å"), "x": ("X", 25, "Å"), "n": ("time", 1, "s")}
    WRITERS["a.hspy"](tmp_path / "a.hspy", plain[0], "yxn", described)
    found = imported(tmp_path / "a.hspy")
    assert (found.scan.pixel_size_m, found.scan.dwell_s) == (2.5e-9, None)
    assert "dwell of 40 s, which is not used" in found.notes
    assert "5e-09 m high" in found.notes


OME = {"PhysicalSizeX": 0.0025, "PhysicalSizeY": 2.5, "PhysicalSizeYUnit": "nm"}


@pytest.mark.parametrize(
    "options",
    [
        {"ome": True, "metadata": OME | {"TimeIncrement": 50, "TimeIncrementUnit": "ns"}},
        {"imagej": True, "resolution": (400, 400), "metadata": {"unit": "um", "finterval": 5e-8}},
    ],
)
def test_ome_and_imagej_stacks_are_calibrated(tmp_path, plain, options):
    options = options | {"metadata": options["metadata"] | {"axes": "TYX"}}
    tifffile.imwrite(tmp_path / "a.tif", turned(plain, "nyx"), **options)
    found = imported(tmp_path / "a.tif")
    assert_holds(found, plain[0])
    assert (found.scan.pixel_size_m, found.scan.dwell_s) == (2.5e-9, 2e-6)
    assert "high" not in found.notes


def test_axes_that_a_writer_named_by_default_give_way_to_the_counts(tmp_path, counts):
    tifffile.imwrite(tmp_path / "a.ome.tif", counts, metadata=OME)
    found = imported(tmp_path / "a.ome.tif")
    assert_holds(found, counts)
    assert found.scan.pixel_size_m is None
    assert "which the counts contradict" in found.notes


def test_frames_and_sub_acquisitions_that_look_alike_are_not_guessed_at(tmp_path, plain):
    tifffile.imwrite(tmp_path / "a.ome.tif", turned(plain, "fnyx"), metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match="give --axes nfyx or fnyx"):
        imported(tmp_path / "a.ome.tif")
