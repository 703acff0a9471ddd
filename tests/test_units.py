import pytest

from pbmstream import InputError
from pbmstream.units import BYTES, FRACTION, LENGTH, PICOAMPS, RATE, TIME, VOLTAGE


@pytest.mark.parametrize(
    ("quantity", "spellings", "value"),
    [
        (TIME, "2e-6|2us|2 \u00b5s|2\u202f\u03bcs|2000ns|.002 ms|2US|2 microseconds", 2e-6),
        (TIME, "90|1.5min|90 sec", 90),
        (TIME, "-4us|\u22124 us", -4e-6),
        (LENGTH, "3e-9|3 nm|30\u00c5|30\u212b|0.003um|3e3pm", 3e-9),
        (PICOAMPS, "1.6|1.6pA|1.6 pa|0.0016nA|1600fA|1.6e-12A", 1.6),
        (RATE, "100e6|100MS/s|100 MSa/s|0.1GS/s|100MHz|100 MSPS", 1e8),
        (VOLTAGE, "0.163|163mV|163mv", 0.163),
        (FRACTION, "0.1|10%|10 %|\uff11\uff10\uff05", 0.1),
        (BYTES, "1073741824|1GiB|1024 MiB|1gib", 2**30),
        (BYTES, "1500000|1.5MB|1.5mb|1_500kB", 1_500_000),
    ],
)
def test_each_spelling_gives_exactly_the_bare_number(quantity, spellings, value):
    assert {quantity.parse(text) for text in spellings.split("|")} == {value}


@pytest.mark.parametrize(
    ("quantity", "text"),
    [
        (TIME, "2nm"),
        (TIME, "2Ms"),
        (TIME, "1,5us"),
        (TIME, "us"),
        (TIME, ""),
        (RATE, "100mHz"),
        (PICOAMPS, "2 3pA"),
        (BYTES, "1e999GB"),
        (BYTES, "nan"),
    ],
)
def test_anything_else_is_refused(quantity, text):
    with pytest.raises(InputError, match=quantity.name):
        quantity.parse(text)
