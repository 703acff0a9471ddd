import h5py
import numpy as np

from pbmstream.storage.attributes import add_attributes

VALUES = [
    "", "é <b>😀", True, False, 0, -5, 2**63 - 1, 2**63, 1.5, float("nan"), np.float64(2),
    np.float32(3), np.True_, ["y", "x"], np.arange(3.0), np.array([], h5py.string_dtype()),
]  # fmt: skip


def test_attributes_are_stored_as_h5py_stores_them(tmp_path):
    attributes = {f"value {index}": value for index, value in enumerate(VALUES)}
    with (
        h5py.File(tmp_path / "ours.h5", "w") as ours,
        h5py.File(tmp_path / "h5py.h5", "w") as plain,
    ):
        add_attributes(ours, attributes)
        plain.attrs.update(attributes)
    with h5py.File(tmp_path / "ours.h5") as ours, h5py.File(tmp_path / "h5py.h5") as plain:
        for name in attributes:
            assert ours.attrs.get_id(name).get_type() == plain.attrs.get_id(name).get_type()
            assert repr(ours.attrs[name]) == repr(plain.attrs[name])
