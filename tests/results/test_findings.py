"""A result's findings say what its warnings say, wherever the result came from."""

import json
from dataclasses import replace

import h5py
import pytest

from instruments.time_tags import tagger
from pbmstream import Scan, read_result, reconstruct
from pbmstream.batch.jobs import Outcome
from pbmstream.cli.outcomes import Summary
from pbmstream.findings import doubt
from pbmstream.protocol.scan import with_findings
from support import run_cli

DOUBTS = (doubt("It clips.", "clipping", share=0.5), doubt("A line is\nlost."))


@pytest.fixture
def result(counts):
    blanked = counts.copy()
    blanked[: len(counts) // 2] = 0
    return reconstruct(blanked, scan=with_findings(Scan(*counts.shape), DOUBTS))


def test_a_file_keeps_the_findings_with_their_causes_and_values(result, tmp_path):
    path = result.save(tmp_path / "frame.h5")
    assert result.findings[:2] == DOUBTS
    assert result.warnings[0] == "instrument: It clips. A line is\\nlost."
    assert read_result(path).findings == result.findings
    first = json.loads(run_cli("inspect", "--json", path).stdout)["findings"][0]
    assert (first["severity"], first["values"]) == ("doubt", {"share": 0.5})


def test_a_released_file_gets_its_findings_from_its_warnings(result, tmp_path):
    with h5py.File(path := result.save(tmp_path / "frame.h5"), "r+") as file:
        del file.attrs["findings"]
    old = read_result(path)
    assert [str(each) for each in old.findings] == old.warnings == result.warnings
    assert [(each.kind, each.severity) for each in old.findings[:2]] == [
        ("instrument", "doubt"),
        ("no signal", "warning"),
    ]
    assert old.findings[1].values["share"] == pytest.approx(0.5, abs=0.01)


def test_findings_follow_warnings_that_a_program_changes(result, tmp_path):
    assert replace(result, warnings=[]).findings == ()
    result.warnings.append("mine: the stage was bumped")
    again = read_result(result.save(tmp_path / "frame.h5"))
    assert again.findings[:-1] == result.findings
    assert again.findings[-1].kind == "mine"


def test_the_frame_message_has_the_findings_and_the_alarm_the_joined_text(serve, counts):
    rig = serve()
    rig.send(counts, scan={"meta": {"instrument_warnings": ["It clips.", "It rings."]}})
    findings = rig.expect("frame")["findings"]
    assert [each["text"] for each in findings] == ["It clips.", "It rings."]
    message = rig.expect("alarm", kind="model_misfit")["message"]
    assert message == "frame 0: instrument: It clips. It rings."


def test_process_prints_a_doubt_about_a_file_once(tmp_path):
    recording = tagger.scan(tagger.draw(tagger.specimen(12, 16), frames=4))
    recording.drop(tagger.STOP).write(tmp_path / "a.ptu")
    done = run_cli("process", "a.ptu", "--subacquisitions", 8, "--integrate", 2, cwd=tmp_path)
    assert "6 written" in done.stdout
    assert done.stderr.count("give --dwell") == done.stderr.count("warning: instrument: ") == 1
    for path in tmp_path.rglob("*.h5"):
        assert "give --dwell" in read_result(path).warnings[0]


def test_a_doubt_is_printed_even_if_its_file_gives_no_result(capsys, tmp_path):
    with Summary() as summary:
        summary.add(Outcome("note", tmp_path, DOUBTS[0].text, DOUBTS[:1]))
    assert capsys.readouterr().err.count("It clips.") == 1
