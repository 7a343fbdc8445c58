import pytest

from opcap.report.amounts import percent_within


@pytest.mark.parametrize(
    ("share", "error", "expected"),
    [
        (0.006291, 0.000064, ("0.629%", "0.007%")),
        (0.0873, 0.00075, ("8.73%", "0.08%")),
        (0.2, 1e-9, ("20.00%", "0.01%")),
        (0, 3e-7, ("0.00000%", "0.00003%")),
        (0, 0, ("0%", "0%")),
    ],
)
def test_a_chance_has_the_digits_of_its_error_which_is_rounded_up(share, error, expected):
    assert percent_within(share, error) == expected
