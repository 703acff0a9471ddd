"""Install pbmstream from a built wheel or a git URL into a clean venv elsewhere, and run the demo.

python tools/check_package.py wheel|git
"""

import subprocess
import sys
import tempfile
import time
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHIPPED = ("pbmstream/py.typed", "pbmsim/py.typed", "pbmstream/monitor/static/index.html")


def build_wheel(folder: Path) -> Path:
    subprocess.run(
        [sys.executable, "-m", "build", "--outdir", folder, ROOT],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        if missing := set(SHIPPED).difference(archive.namelist()):
            sys.exit(f"the wheel lacks {sorted(missing)}")
    return wheel


def main(kind: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = {"wheel": lambda: build_wheel(folder), "git": lambda: f"git+{ROOT.as_uri()}"}[
            kind
        ]()
        venv.create(folder / "venv", with_pip=True)
        scripts = folder / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
        subprocess.run([scripts / "python", "-m", "pip", "install", "--quiet", source], check=True)
        started = time.monotonic()
        subprocess.run([scripts / "pbmstream", "demo"], check=True, cwd=folder)
        if not list(folder.glob("pbmstream-demo/*/comparison.png")):
            sys.exit("the demo drew no picture")
        print(
            f"from the {kind}, the demo took {time.monotonic() - started:.0f} s with a cold cache"
        )


if __name__ == "__main__":
    main(sys.argv[1])
