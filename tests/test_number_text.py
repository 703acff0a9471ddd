import pytest

from pbmstream import number_text
from support import NUMBER_TEXTS


@pytest.mark.parametrize(("form", "arguments", "text"), NUMBER_TEXTS)
def test_a_number_is_written_as_on_the_page(form, arguments, text):
    assert getattr(number_text, form)(*arguments) == text


def test_a_range_has_the_digits_that_tell_its_ends_apart():
    narrow = number_text.with_range(5243100, 5241000, 5245200, "ions", number_text.prefixed)
    assert narrow == "5.2431 M ions (5.2410 M to 5.2452 M)"
    assert number_text.with_range(5.0123e14, 4e14, 7e14, "") == "5.01e14 (4.00e14 to 7.00e14)"
