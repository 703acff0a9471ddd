"""Blank the ion beam at the target dose, through the `fibsem` package.

pbmstream serve --target-dose "500 pC" --on-alarm "python blank_with_fibsem.py Demo 127.0.0.1"
"""

import json
import sys
import tempfile

manufacturer, address = sys.argv[1:]  # always name the address: fibsem's default is not this PC's
alarm = json.loads(sys.stdin.readline())
if alarm["state"] == "raised" and alarm["kind"] in ("target_dose", "target_untracked"):
    from fibsem import utils  # it takes seconds, which other alarms need not spend
    from fibsem.structures import BeamType

    microscope, _ = utils.setup_session(
        tempfile.gettempdir(), setup_logging=False, manufacturer=manufacturer, ip_address=address
    )
    if not microscope.blank(BeamType.ION):
        sys.exit("the beam is not blanked")  # which raises the alarm command_failed
