"""The argument parser: its help, its start-up imports, and the --config option."""

import re
import subprocess
import sys

import pytest

from jjswitch.cli.parser import apply_config_option, make_parser
from jjswitch.records.errors import InputError

COMMAND_NAMES = re.findall(r"^    (\w+)", make_parser().format_help(), re.MULTILINE)


def parse_arguments(*arguments):
    arguments = list(map(str, arguments))
    return apply_config_option(make_parser().parse_args(arguments), arguments)


def test_parser_imports_no_large_library():
    code = "import sys, jjswitch.cli; jjswitch.cli.make_parser(); print(*sys.modules)"
    module_names = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pydantic", "zmq", "pyvisa"}.intersection(module_names)


def test_every_command_has_help_with_valid_example(capsys):
    assert {"demo", "dashboard", "escape"} < set(COMMAND_NAMES)
    for command in COMMAND_NAMES:
        with pytest.raises(SystemExit, match="0"):
            parse_arguments(command, "--help")
        help_text = " ".join(capsys.readouterr().out.split())
        assert f"usage: jjswitch {command}" in help_text
        example = help_text.partition("Example: jjswitch ")[2].split()
        assert make_parser().parse_args(example).command == command


def test_help_lists_commands_in_groups_of_at_most_ten():
    groups = re.findall(r"^\w.*:\n((?:    \w.*\n)+)", make_parser().format_help(), re.MULTILINE)
    group_sizes = [group.count("\n") for group in groups]
    assert sum(group_sizes) == len(COMMAND_NAMES)
    assert max(group_sizes) <= 10


def test_config_supplies_omitted_options(tmp_path):
    config_path = tmp_path / "lab.toml"
    config_path.write_text(
        '[daemon]\ndata = "cooldown"\ncontrol = "tcp://*:7001"\n[generator]\nx = 1'
    )
    options = parse_arguments("dashboard", "--config", config_path)
    assert options.data == tmp_path.resolve() / "cooldown"
    assert (options.control, options.status) == ("tcp://127.0.0.1:7001", "tcp://127.0.0.1:5570")
    # An explicit option overrides the config, even if it equals the default.
    assert str(parse_arguments("runs", "--data", "data", "--config", config_path).data) == "data"


@pytest.mark.parametrize(
    ("config_text", "expected_message"),
    [
        ("daemon = 3", "expected a table"),
        ("[daemon]\ncontrol = 5571", "daemon.control: expected text"),
        ('[daemon]\ncontrol = "tcp://127.0.0.1:*"', "Give --control"),
    ],
)
def test_config_without_usable_endpoint_is_rejected(tmp_path, config_text, expected_message):
    (tmp_path / "lab.toml").write_text(config_text)
    with pytest.raises(InputError, match=expected_message):
        parse_arguments("status", "--config", tmp_path / "lab.toml")


def test_remote_commands_import_no_scipy_submodule():
    code = "import sys, jjswitch.cli.remote; print(*sys.modules)"
    module_names = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy.optimize", "scipy.special", "scipy.linalg"}.intersection(module_names)
