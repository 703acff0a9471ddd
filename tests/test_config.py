import json

import pytest

from pbmstream import InputError
from pbmstream.config import load_config
from support import header

TEXT = 'out = "Größe"\r\nrecord = true\r\nidle-timeout = 3\r\n\r\n[limits]\r\nstreams = 2\r\n'


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_file_saved_by_notepad_works(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(TEXT.encode(encoding))
    config = load_config(tmp_path / "a.toml", {})
    assert (config.out, config.record, config.idle_timeout) == (str(tmp_path / "Größe"), True, 3.0)
    assert (config.limits.streams, config.limits.header_bytes) == (2, 65536)


def test_values_take_units_and_pasted_spaces_do_no_harm(tmp_path):
    lines = (
        'idle_timeout\xa0=\u3000"500 ms"  # it\'s "short"',
        '\u200btolerance = "5%"\xa0',
        'roll_bytes = "1.5GiB"',
        'out = "a\xa0b"',
        '[limits]\nmemory_bytes = "2 GB"',
    )
    (tmp_path / "a.toml").write_text("\n".join(lines), encoding="utf-8")
    config = load_config(tmp_path / "a.toml", {})
    assert (config.idle_timeout, config.tolerance, config.roll_bytes) == (0.5, 0.05, 3 << 29)
    assert (config.out, config.limits.memory_bytes) == (str(tmp_path / "a\xa0b"), 2 * 10**9)


def test_flags_override_the_file(tmp_path):
    (tmp_path / "a.toml").write_text(
        'record = true\nconnect = "tcp://127.0.0.1:1"\ntolerance = 0.2'
    )
    config = load_config(
        tmp_path / "a.toml", {"record": False, "listen": "tcp://127.0.0.1:2", "tolerance": None}
    )
    assert (config.record, config.connect, config.tolerance) == (False, None, 0.2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"recrod = true", "unknown key 'recrod'; did you mean 'record'"),
        (b"[limits]\nstream = 3", r"unknown key 'stream' under \[limits\]"),
        (b'record = "yes"', "`bool`.*`record`"),
        (b"[limits]\nstreams = 0", "streams must be at least 1"),
        (b"tolerance = 10", "a fraction"),
        (b"idle_timeout = nan", "idle_timeout must be finite"),
        (b'key = "a"', "key and allow go together"),
        (b'out = "C:\\Users\\lab"', "single quotes"),
        (b'out = "D:\\new"', "single quotes"),
        (b"idle_timeout = 10s", "values with a unit go in quotes"),
        (b'idle_timeout = "10 nm"', "idle_timeout: '10 nm' is not a time"),
        (b"tolerance = 0,1", "decimal point"),
        (b"record = True", "lower case"),
        ("out = \u201cdata\u201d".encode(), "straight quotes"),
        (b"align = true", "align needs integrate"),
        (b'out = ""', "out is empty"),
        (b"record", "not valid TOML.*"),
        ('\nout = "Größe"'.encode("cp1252"), "line 2.*save it as UTF-8"),
    ],
)
def test_a_mistake_is_named(tmp_path, content, cause):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_config(tmp_path / "a.toml", {})


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.slow
def test_a_streams_name_cannot_forge_a_log_line(serve_process, counts, as_json):
    rig, name = serve_process("--once", *["--log-json"] * as_json), "a\n2026 error: forged\x1b[2J"
    rig.send(counts, [0, 0], stream=name)
    rig.push.send_multipart([header(counts, type=name)])
    rig.end(name)
    assert rig.exit_status() == 0
    lines = rig.process.log().splitlines()
    assert sum("forged" in line for line in lines) >= 3
    assert not any(line.startswith("2026 error") or "\x1b" in line for line in lines)
    if as_json:
        assert {json.loads(line)["level"] for line in lines} == {"info", "warning"}
