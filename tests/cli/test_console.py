import pytest

from momos.cli.console import with_flags


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Give `resids`.", "Give --resids."),
        ("Lower `peak_rate`, or pass `overwrite=True`.", "Lower --peak-rate, or pass --overwrite."),
        ("Extract with `reject_bursts=False`.", "Extract with --no-reject-bursts."),
        ("Try `medium='air'`.", "Try --medium air."),
        ("Put them under the sky with `sky=True`.", "Put them under the sky with --on-sky."),
    ],
)
def test_arguments_become_flags(message, shown):
    assert with_flags(message) == shown


@pytest.mark.parametrize("message", ["my_star.h5 has no resids", "a ` b `", "`momos.extract`"])
def test_other_text_is_left_alone(message):
    assert with_flags(message) == message
