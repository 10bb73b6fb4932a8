"""An option stands in click, in a dataclass and in a Python signature. These tests keep them equal.

Deriving two from the third would hide the signatures from editors, or make `--help` load numba.
"""

import inspect
import re
import subprocess
import sys
import typing
from dataclasses import MISSING, fields

import pytest

import eccf_cli
from eccf_cli.cli.main import QUESTIONS, program
from eccf_cli.data.transforms import TRANSFORMS
from eccf_cli.inputs.request import ReadOptions
from eccf_cli.methods.cmc_screen import CmcOptions
from eccf_cli.methods.diff.options import DiffOptions
from eccf_cli.methods.kanova.run import KanovaOptions
from eccf_cli.methods.markers import MarkersOptions
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.sdr.run import SdrOptions
from eccf_cli.methods.select.run import SelectOptions
from eccf_cli.methods.spread.options import SpreadOptions
from eccf_cli.methods.svs.run import SvsOptions
from eccf_cli.methods.test import IndependenceOptions
from eccf_cli.methods.trends.options import TrendsOptions
from eccf_cli.stats.measures.ech import Ech
from tests.conftest import ROOT, SIMULATED

OPTIONS = {
    "markers": MarkersOptions,
    "screen": ScreenOptions,
    "diff": DiffOptions,
    "trends": TrendsOptions,
    "spread": SpreadOptions,
    "test": IndependenceOptions,
    "kanova": KanovaOptions,
    "select": SelectOptions,
    "svs": SvsOptions,
    "cmc-screen": CmcOptions,
    "sdr": SdrOptions,
}
READING = {each.name for each in fields(ReadOptions)} - {"categorical"}
FILES = {
    "matrix",
    "samples",
    "output",
    "plot",
    "report",
    "scores",
    "project",
    "fitted",
    "save_model",
    "summary",
    "quiet",
    "verbose",
}
ONLY_IN_PYTHON = {
    "layer",
    "use_raw",
    "annotation",
    "key_added",
    "project",
    "fitted",
    "save_model",
    "summary",
}


def on_the_command_line(command):
    options = [option for option in program.commands[command].params if option.expose_value]
    return {option.name: option for option in options if option.name not in READING | FILES}


def in_python(command):
    """The named keywords with their defaults, and the names of the shared ones."""
    function = getattr(eccf_cli, command.replace("-", "_"))
    parameters = inspect.signature(function).parameters.values()
    named = {each.name: each.default for each in parameters if each.kind == each.KEYWORD_ONLY}
    (shared,) = typing.get_args(typing.get_type_hints(function)["shared"])
    return named, set(shared.__optional_keys__)


@pytest.mark.parametrize("command", OPTIONS)
def test_python_and_the_command_line_have_the_same_options(command):
    named, shared = in_python(command)
    keywords = {"response", *named, *shared} - ONLY_IN_PYTHON
    flags = {"select" if name == "features" else name for name in on_the_command_line(command)}
    unused = {"alpha"} if command == "cmc-screen" else set()  # its kernels have no exponent
    assert keywords - unused == flags - {"shard"}


@pytest.mark.parametrize("command", OPTIONS)
def test_every_option_reaches_the_method_with_one_default(command):
    declared = {each.name: each.default for each in fields(OPTIONS[command])}
    for name, option in on_the_command_line(command).items():
        default = option.default if isinstance(option.default, str | float | int) else None
        if not option.multiple and declared[name] is not MISSING:
            assert (default or None) == (declared[name] or None), name
    for name, default in in_python(command)[0].items():
        if name not in ONLY_IN_PYTHON:
            assert (default or None) == (declared[name] or None) or declared[name] == (default,)


def test_read_takes_the_reading_options():
    assert set(inspect.signature(eccf_cli.read).parameters) > READING


def test_the_command_line_offers_what_the_library_has():
    options = on_the_command_line("screen")
    assert options["kernel"].type.choices == Ech.allowed_kernels
    assert options["transform"].type.choices == TRANSFORMS


def test_listing_the_registries_loads_nothing_heavy():
    script = "import sys, eccf_cli.cli.main; print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize("command", OPTIONS)
def test_a_choice_is_a_literal_type_with_the_same_values(command):
    def literals(hint):
        inner = [x for each in typing.get_args(hint) for x in literals(each)]
        return typing.get_args(hint) if typing.get_origin(hint) is typing.Literal else inner

    hints = typing.get_type_hints(getattr(eccf_cli, command.replace("-", "_")))
    hints = typing.get_type_hints(typing.get_args(hints["shared"])[0]) | hints
    for name, option in on_the_command_line(command).items():
        assert set(getattr(option.type, "choices", ())) <= set(literals(hints.get(name))), name


@pytest.mark.parametrize(
    ("command", "option"),
    [
        *((name, flag) for name in ("kanova", "markers") for flag in ("--event x", "--order a,b")),
        *((name, "--time-if-censored x") for name in ("kanova", "markers")),
        ("diff", "--transform rank"),
        ("markers", "--impute median"),
        ("markers", "--null none"),
        *((name, f"--null {x}") for name in ("screen", "markers") for x in ("asymptotic", "bound")),
    ],
)
def test_help_leaves_out_what_a_command_refuses(eccf, command, option):
    assert eccf(command, SIMULATED, "-y group", option).refused(code=2)
    flag, value = option.split()
    is_choice = flag in ("--null", "--transform")
    rows = re.split(r"\n  (?=-)", eccf(command, "--help").out)
    assert not [row for row in rows if row.startswith(flag) and (not is_choice or value in row)]


@pytest.mark.parametrize("command", program.commands)
def test_short_help_fits_a_screen(eccf, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    short, full = eccf(command, "-h").out, eccf(command, "--help").out
    assert sum(1 + len(line) // 80 for line in short.splitlines()) < 40
    assert len([line for line in short.splitlines() if re.match(r"  (\S+=\S+ )?eccf ", line)]) == 2
    assert set(re.findall(r"^  (-\S+)", short, re.M)) < set(re.findall(r"^  (-\S+)", full, re.M))


@pytest.mark.parametrize("command", program.commands)
def test_examples_name_real_options(command):
    flags = {x for option in program.commands[command].params for x in option.opts}
    for line in program.commands[command].examples:
        assert set(re.findall(r" (--?[a-z][-a-z]*)", line.rpartition("|")[2])) <= flags


def test_the_help_and_the_readme_start_from_the_same_questions(eccf):
    readme, shown = (ROOT / "README.md").read_text(), eccf("--help").out
    for question, words in QUESTIONS.items():
        assert all(question in text and f"eccf {words}" in text for text in (readme, shown))
    listed = shown.partition("Test each feature:")[2]
    assert "..." not in listed and re.findall(r"^  (\S+)", listed, re.M) == list(program.commands)
    papers = listed.partition("The papers' methods:")[2].partition("\n\n")[0]
    assert re.findall(r"^  (\S+)", papers, re.M) == [
        "screen",
        "test",
        "kanova",
        "svs",
        "cmc-screen",
        "sdr",
    ]
