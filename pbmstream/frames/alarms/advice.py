"""What each alarm is called, and what to do about it. docs/monitoring.md has the same table."""

from typing import NamedTuple

from pbmstream.frames import alarms


class Advice(NamedTuple):
    title: str
    action: str


ADVICE = {
    alarms.BEAM_CURRENT: Advice(
        "Beam current",
        "Check the source, its gas pressure and the aperture, and that the stated current is "
        "right. When milling, go by the delivered dose and not by the clock.",
    ),
    alarms.NO_SIGNAL: Advice(
        "No signal",
        "If you did not blank the beam or scan over vacuum, check the blanker, the column valve "
        "and the detector's supply.",
    ),
    alarms.MISSING_ROWS: Advice(
        "Missing rows",
        "If you did not stop the scan, check the network and the sender's log, and send with "
        "acknowledgement.",
    ),
    alarms.MODEL_MISFIT: Advice(
        "Counts don't fit the model",
        "Read the frame's warning, which names the likely cause, before you trust its numbers.",
    ),
    alarms.TARGET_DOSE: Advice(
        "Target dose reached",
        "Blank the beam. Give the next site a new stream name, so that its total starts at zero.",
    ),
    alarms.TARGET_UNTRACKED: Advice(
        "Target dose can't be followed",
        "Don't wait for the target alarm. Mend what the message names, or time the exposure.",
    ),
    alarms.COMMAND_FAILED: Advice(
        "Alarm command failed",
        "Do by hand what the command should have done, such as blanking the beam. Then mend it.",
    ),
    alarms.BACKLOG: Advice(
        "Backlog",
        "Scan more slowly, close other programs, or write to a faster disk.",
    ),
    alarms.WRITE_FAILED: Advice(
        "Write failed",
        "Free some space or reconnect the disk now, and keep the processor running.",
    ),
    alarms.LOGBOOK_FAILED: Advice(
        "Logbook failed",
        "Free some space, or close the program that has the logbook locked. It catches up by "
        "itself.",
    ),
    alarms.FRAME_FAILED: Advice(
        "Frame failed",
        "Keep the recording and the processor's log, and report the fault.",
    ),
    alarms.REFUSED: Advice(
        "Refused data",
        "Mend the sender, the key or the limit that the message names. Give each scan its own "
        "stream name.",
    ),
}


def advice_for(kind: str) -> Advice:
    """A later release may have logged a kind that this one does not know."""
    return ADVICE.get(kind) or Advice(kind, "")
