"""Run the quick tests with the lowest version of each library that pyproject.toml allows.

python tools/check_lowest_versions.py VENV [pytest's arguments]

VENV is made if it is absent. Use the oldest Python that we support, for which they all have wheels.
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parent.parent


def lowest_versions() -> list[str]:
    """A pin for each library that the product or one of its extras needs."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [names for extra, names in project["optional-dependencies"].items() if extra != "dev"]
    pins = []
    for names in (project["dependencies"], *extras):
        for requirement in map(Requirement, names):
            (lowest,) = (each.version for each in requirement.specifier if each.operator == ">=")
            pins.append(f"{requirement.name}=={lowest}")
    return pins


def main(folder: str, *pytest_arguments: str) -> int:
    python = Path(folder).absolute() / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not python.parent.is_dir():
        venv.create(folder, with_pip=True)
    install = [python, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}[dev]"]
    subprocess.run([*install, *lowest_versions()], check=True)
    # Apart, so that the kernels of the everyday numba are not replaced.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(python.parent.parent / "kernels")}
    test = [python, "-m", "pytest", "-q", "-m", "not slow", *pytest_arguments]
    test += ["-W", "ignore::DeprecationWarning"]  # old libraries call newer ones in old ways
    return subprocess.run(test, cwd=ROOT, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
