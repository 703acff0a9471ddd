import ast
import importlib
import re
import sys
from pathlib import Path

import pytest

import pbmstream
from pbmstream.estimators import kernel_cache
from pbmstream.estimators.counts import histograms

KERNEL = """
from pbmstream.estimators.jit import kernel
from .helpers import scaled

@kernel
def compute(x):
    return scaled(x)
"""
HELPER = """
from pbmstream.estimators.jit import helper
from .constants import (
    FACTOR,
)

@helper
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "cached"
    folder.mkdir()
    sources = {"__init__": "", "kernels": KERNEL, "helpers": HELPER, "constants": "FACTOR = 2"}
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    return folder


def start():
    """What the kernel gives after a fresh import, and whether it came from the cache."""
    compute = importlib.import_module("cached.kernels").compute
    value = compute(1)
    for name in [name for name in sys.modules if name.partition(".")[0] == "cached"]:
        del sys.modules[name]
    return value, bool(compute.stats.cache_hits)


def test_a_kernel_is_compiled_again_only_when_what_it_is_built_from_changes(package):
    assert start() == (2, False)
    (package / "unrelated.py").write_text("FACTOR = 5")
    assert start() == (2, True)
    (package / "constants.py").write_text("FACTOR = 30")
    assert start() == (30, False)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-900] + bytes(800) + data[-100:]]
)
def test_a_damaged_cache_file_is_replaced(package, suffix, damage):
    start()
    (path,) = package.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == [(2, False), (2, True)]


def test_old_code_is_not_loaded_when_the_new_could_not_be_saved(package, monkeypatch, caplog):
    def no_space(*arguments):
        raise OSError(28, "No space left in this test")

    start()
    (package / "constants.py").write_text("FACTOR = 30")
    monkeypatch.setattr(kernel_cache.IndexDataCacheFile, "_save_data", no_space)
    assert [start(), start()] == [(30, False), (30, False)]
    assert caplog.text.count("No space left in this test") == 1


def test_a_module_imported_from_its_package_counts_without_the_rest_of_the_package():
    source = "import numpy\nfrom pbmstream.estimators.counts import histograms\n"
    assert list(kernel_cache._imported(source, __file__)) == [histograms.__file__]


def test_no_inline_helper_returns_an_array():
    """It keeps no reference counts, so the array would be freed while still in use."""
    helpers = [
        node
        for path in Path(pbmstream.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef) and "inline" in map(ast.unparse, node.decorator_list)
    ]
    assert len(helpers) > 20
    returned = {name for node in helpers for name in re.findall(r"\w+", ast.unparse(node.returns))}
    assert returned <= {"None", "bool", "int", "float", "tuple", "Any"}  # Any is a vector
