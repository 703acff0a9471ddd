import io
import sys
import warnings
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import xarray
from matplotlib import font_manager
from matplotlib.figure import Figure
from PIL import Image

from pbmstream import InputError, PbmstreamError, read_result, reconstruct
from pbmstream.formats.exporters.fonts import use_fonts_that_fit
from support import assert_same_final


def test_a_result_shows_as_a_few_lines_and_a_picture(result):
    lines = repr(result).split("\n")
    assert len(lines) == 6
    assert all(line.isprintable() for line in lines)
    assert "8×12" in lines[0]
    assert "dose mismatch" in lines[-1]
    with Image.open(io.BytesIO(result._repr_png_())) as picture:
        assert np.asarray(picture.convert("L")).std() > 20


def test_the_figure_has_both_images_on_one_scale_and_a_true_scale_bar(result):
    conventional, corrected, colour_bar = result.plot().axes
    np.testing.assert_array_equal(corrected.images[0].get_array(), result.eta)
    assert conventional.images[0].get_clim() == corrected.images[0].get_clim()
    assert colour_bar.get_ylabel() == "yield η"
    (bar,) = conventional.artists
    assert bar.txt_label.get_text() == "5 nm"
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(2)


def test_save_picks_the_format_by_the_name_and_replaces_nothing(tmp_path, result):
    assert_same_final(read_result(result.save(tmp_path / "a.h5")), result)
    assert result.save(str(tmp_path / "a.h5")).name == "a-1.h5"
    np.testing.assert_array_equal(
        tifffile.imread(result.save(tmp_path / "a.TIF", "dose")), result.dose
    )
    assert result.save(tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    with Image.open(result.save(tmp_path / "a.png")) as picture:
        assert picture.info["dpi"][0] == pytest.approx(300, abs=1)
    words = "".join(
        ElementTree.parse(result.save(tmp_path / "a.svg", "denoised")).getroot().itertext()
    )
    assert all(text in words for text in ("Conventional", "Denoised", "error bars", "5 nm"))
    with pytest.raises(InputError, match=r"must end in \.h5"):
        result.save(tmp_path / "a.jpg")


def test_xarray_and_pandas_get_units_and_the_times_of_a_serpentine_scan(result):
    dataset, table = result.to_xarray(), result.to_pandas()
    assert all("units" in array.attrs for array in dataset.variables.values())
    assert float(dataset.eta.sel(y=2.5e-9, x=5e-9)) == result.eta[1, 2]
    assert float(dataset.time[1, 11]) == pytest.approx(15 * 2e-6)
    turn = table.iloc[12]
    assert (turn.row, turn.col, turn.time_s) == (1, 11, pytest.approx(15 * 2e-6))
    assert turn.current_pa == pytest.approx(0.0801088 * result.dose[1, 11])
    assert set(table.attrs["units"]) == set(table.columns)


def test_a_missing_library_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(PbmstreamError, match="pip install xarray"):
        result.to_xarray()


@pytest.mark.parametrize(
    "dims", [("y", "x", "n"), ("Row", "col", "sub_acquisition"), ("y", "x", "gate")]
)
@pytest.mark.parametrize("order", [(2, 0, 1), (1, 0, 2)])
def test_reconstruct_honours_named_axes_and_their_pixel_size(counts, dims, order):
    across = {dims[1]: (dims[1], 3.0 * np.arange(64), {"units": "nm"})}
    array = xarray.DataArray(counts, across, dims).transpose(*(dims[axis] for axis in order))
    result = reconstruct(array)
    assert_same_final(result, reconstruct(counts))
    assert result.scan.pixel_size_m == pytest.approx(3e-9)


def test_axes_that_are_not_one_frames_are_refused_and_nameless_ones_keep_their_order(counts):
    for dims in (("frame", "y", "x"), ("x", "a", "b"), ("y", "row", "n")):
        with pytest.raises(InputError, match="name them y, x and n"):
            reconstruct(xarray.DataArray(counts, dims=dims))
    assert reconstruct(xarray.DataArray(counts)).eta.shape == (32, 64)


def test_a_chinese_or_japanese_name_is_drawn_where_there_is_a_font():
    if not any("CJK" in path for path in font_manager.findSystemFonts()):
        pytest.skip("no CJK font is installed")
    figure = Figure()
    figure.suptitle("顕微鏡 显微镜 ひらがな η")
    use_fonts_that_fit(figure)
    with warnings.catch_warnings(record=True) as missing_glyphs:
        warnings.simplefilter("always")
        figure.savefig(io.BytesIO(), format="png")
    assert missing_glyphs == []


def test_a_frame_that_was_not_measured_is_not_shown_as_corrected(result):
    image, _ = replace(result, measured=False).plot().axes
    assert image.get_xlabel() == "the dose was not measured"
