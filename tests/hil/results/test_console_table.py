"""No word is split on a narrow terminal."""

import io
import random

import pytest
from rich.console import Console

from hil.cli.output import print_line
from hil.results.console_table import ConsoleTable
from hil.results.sections import Table


def lines_of(table, width=80):
    console = Console(file=io.StringIO(), width=width)
    console.print(ConsoleTable(table))
    return [line.rstrip() for line in console.file.getvalue().splitlines()]


@pytest.mark.parametrize("width", [60, 80, 160])
def test_every_word_of_any_table_is_printed_whole(width):
    draw = random.Random(width)

    def phrase(longest, most):
        words = range(draw.randint(1, most))
        return " ".join("".join(draw.choices("abcµ_/:", k=draw.randint(1, longest))) for _ in words)

    for _ in range(25):
        shapes = [draw.choice([(4, 1), (8, 1), (12, 12), (40, 1)]) for _ in range(draw.randint(1, 12))]
        rows = [[phrase(*shape) for shape in shapes] for _ in range(2)]
        table = Table(phrase(20, 5), [phrase(10, 3) for _ in shapes], rows)
        lines = lines_of(table, width)
        printed = {word.rstrip(":") for line in lines for word in line.split()}
        given = " ".join([table.title, *table.columns, *rows[0], *rows[1]])
        assert {word.rstrip(":") for word in given.split()} <= printed
        assert max(map(len, lines)) <= width


def test_columns_that_do_not_fit_follow_under_the_same_names():
    table = Table("Clocks", ["Station", "Detectable step", "Detectable drift"], [["NORTH", 9.44, 1.08]])
    rows = [line.split() for line in lines_of(table, 25) if line.startswith("NORTH")]
    assert rows == [["NORTH", "9.44"], ["NORTH", "1.08"]]
    assert lines_of(table)[1] == "Station  Detectable step  Detectable drift"


@pytest.mark.parametrize(("is_terminal", "lines"), [(True, 2), (False, 1)])
def test_a_message_is_broken_between_words_only_on_a_terminal(is_terminal, lines, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    stream, text = io.StringIO(), " ".join(["--skew-limit"] * 10)
    stream.isatty = lambda: is_terminal
    print_line(text, stream)
    assert stream.getvalue().split() == text.split()
    assert len(stream.getvalue().splitlines()) == lines


@pytest.mark.parametrize("command", ["estimate", "qualify", "watch"])  # those with the longest flags
def test_no_help_is_cut_short_at_80_columns(command, cli, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 80)
    shown = cli(command, "--help").stdout
    assert max(map(len, shown.splitlines())) == 80
    assert "…" not in shown
