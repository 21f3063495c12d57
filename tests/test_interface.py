from tests.interface import present, released


def test_no_released_name_argument_or_flag_is_gone():
    assert sorted(released() - present()) == []


def test_every_public_name_argument_and_flag_is_on_record():
    assert sorted(present() - released()) == [], "if these are meant to stay, run python -m tests.interface"
