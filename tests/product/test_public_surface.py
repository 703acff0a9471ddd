"""What a release offered stays. docs/architecture.md says how to record a new surface."""

import json
import runpy

from support import ROOT

SURFACES = ROOT / "tests" / "data" / "surface"


def missing(entries, among):
    return {kind: gone for kind in entries if (gone := set(entries[kind]) - set(among[kind]))}


def test_nothing_that_was_released_has_gone(serve_process):
    rig = serve_process("--monitor", "--http", "127.0.0.1:0", attach=False)
    surface = runpy.run_path(str(ROOT / "tools" / "public_surface.py"))["surface"]
    today = surface(rig.listen, rig.publish, rig.addresses["monitor"])
    recorded = {
        path.stem: json.loads(path.read_text(encoding="utf-8")) for path in SURFACES.glob("*.json")
    }
    assert {"0.1.0", "0.2.0"} <= recorded.keys()
    for release, promised in recorded.items():
        assert not missing(promised, today), f"release {release} offered these"
