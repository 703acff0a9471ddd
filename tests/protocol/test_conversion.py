"""What changes a number travels in typed fields, and release 0.2's keys in `meta` still work."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest

from pbmstream import InputError, Scan, reconstruct
from pbmstream.findings import doubt
from pbmstream.protocol.scan import same_settings, stated_target, with_conversion, with_findings
from support import assert_same_final

OLD_KEYS = {
    "instrument_dose_factor": 1.25,
    "instrument_scale_std": 0.04,
    "instrument_warnings": ["The trace clips.", "A line is lost."],
}


def converted(scan):
    findings = [
        doubt("The trace clips.", "clipping", share=np.float32(0.5)),
        doubt("A line is lost."),
    ]
    return with_findings(with_conversion(scan, dose_factor=1.25, scale_std=0.04), findings)


def sent(scan):
    return msgpack.unpackb(msgpack.packb(scan.to_dict()))


def test_replacing_meta_keeps_the_dose_factor(counts):
    scan = replace(converted(Scan(*counts.shape)), meta={"target_dose": "1 nC"})
    result = reconstruct(counts, scan=Scan.from_dict(sent(scan)))
    np.testing.assert_allclose(result.dose, 1.25 * reconstruct(counts).dose, rtol=1e-6)
    assert result.findings == scan.conversion.findings


def test_the_old_keys_give_the_same_result_as_the_typed_fields(counts):
    old = reconstruct(counts, scan=Scan(*counts.shape, meta=OLD_KEYS))
    new = reconstruct(counts, scan=converted(Scan(*counts.shape)))
    assert_same_final(old, new)
    assert old.warnings == new.warnings == ["instrument: The trace clips. A line is lost."]


def test_a_released_processor_finds_everything_under_its_own_keys():
    scan = with_conversion(converted(Scan(4, 4, 4, target_dose="1 nC")), flagged_runs=((1, 3),))
    fields = sent(replace(scan, meta={"mine": 1}))
    others = {"mine": 1, "target_dose": "1 nC", "flagged_pixel_runs": [[1, 3]]}
    assert fields["meta"] == OLD_KEYS | others
    assert Scan.from_dict(fields).conversion == scan.conversion


@pytest.mark.parametrize("fields", [{"target_dose": "1 nC"}, {"meta": {"target_dose": "1 nC"}}])
def test_a_target_is_stated_either_way_and_restarts_nothing(fields):
    scan = Scan.from_dict(sent(Scan(4, 4, 4, **fields)))
    assert scan == Scan(4, 4, 4, **fields)
    assert stated_target(scan) == "1 nC"
    assert stated_target(replace(scan, target_dose="2 nC")) == "2 nC"
    assert same_settings(scan, Scan(4, 4, 4))


def test_a_senseless_factor_is_ignored_in_meta_and_refused_in_the_typed_field():
    assert Scan(4, 4, 4, meta={"instrument_dose_factor": 0}).conversion.dose_factor == 1
    with pytest.raises(InputError, match="dose_factor"):
        Scan(4, 4, 4, conversion={"dose_factor": 0})
