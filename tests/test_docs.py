"""Runs the manual's examples, and compares its tables and schemas with the code."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from harness import DaemonHarness

from jjswitch.cli import main
from jjswitch.cli.parser import make_parser
from jjswitch.configs import read_template
from jjswitch.daemon.service.state_publisher import STATE_TRANSITIONS
from jjswitch.daemon.wire.schemas import build_schemas

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
# The notebook's page runs in a Jupyter kernel, in meter/test_parameter.py.
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(DOCS.glob("*.md")))
    if page.stem != "notebook" and re.search("^```(sh|python|text)", page.read_text("utf-8"), re.M)
]
SIMULATOR_SETTINGS = [
    "visa.backend=sim",
    "generator.resource=TCPIP0::127.0.0.1::5025::SOCKET",
    "counter.resource=TCPIP0::127.0.0.1::5026::SOCKET",
]


def read_text(page):
    return page.read_text("utf-8")


def parse_commands(block):
    return [shlex.split(line, True)[1:] for line in block.splitlines() if line[:9] == "jjswitch "]


def substitute_ports(harness, text):
    text = text.replace("tcp://127.0.0.1:5570", harness.status_endpoint)
    return text.replace("tcp://127.0.0.1:5571", harness.control_endpoint)


def run_documented_command(harness, arguments):
    """Run a documented command on free ports, with the simulator in place of a real bench."""
    options = make_parser().parse_args(arguments)
    settings = [
        f"daemon.status={harness.status_endpoint}",
        f"daemon.control={harness.control_endpoint}",
    ]
    if options.command == "serve":
        harness.config_path, stream = options.config, harness.open_stream()
        harness.start_thread("serve", *settings)
        stream.wait_for_message("state")
        return
    if "config" in options:
        settings += SIMULATOR_SETTINGS if 'resource = ""' in read_text(options.config) else []
        arguments += [f"--set={setting}" for setting in settings]
    arguments += [
        f"--{key}={getattr(harness, f'{key}_endpoint')}"
        for key in ("status", "control")
        if key in options
    ]
    assert main(arguments) == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_manual_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    with DaemonHarness(tmp_path) as harness:
        for name in ("paper", "sweep"):
            if f"jjswitch init {name} " not in read_text(page):
                Path(f"{name}.toml").write_text(read_template(name), "utf-8")
        if page.stem == "results":
            run_documented_command(harness, ["run", "paper.toml", "--set=stop.information=2000"])
            run_documented_command(harness, ["run", "sweep.toml", "--set=sweep.points=5"])
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", read_text(page), re.M | re.S):
            if file_name_match := re.match(r"# (\w+\.(py|toml))\n", block):
                Path(file_name_match[1]).write_text(block, "utf-8")
            elif language == "python":
                for config in Path().glob("*.toml"):  # A `Meter` takes its ports from the file.
                    config.write_text(substitute_ports(harness, read_text(config)), "utf-8")
                exec(substitute_ports(harness, block), namespace)
            elif language == "sh":
                assert len(parse_commands(block)) == len(block.splitlines())
                for arguments in parse_commands(block):
                    run_documented_command(harness, arguments)
            elif language == "text":  # These are slow or never end, so they are only parsed.
                for arguments in parse_commands(block):
                    make_parser().parse_args(arguments)


def test_documented_state_transitions_match_the_code():
    section = read_text(DOCS / "daemon.md").split("## States")[1].split("\n#")[0]
    rows = re.findall(r"^\| `(\w+)` \|.*\| (.*) \|$", section, re.M)
    assert {
        state: tuple(re.findall(r"\w+", next_states)) for state, next_states in rows
    } == STATE_TRANSITIONS


def test_the_schemas_are_up_to_date():
    def get_field_types(field):
        """Return a field's types and constants, which are the same in all pydantic releases."""
        inner = [*field.get("anyOf", []), *field.get("allOf", []), *field.get("prefixItems", [])]
        inner += [field["items"]] if "items" in field else []
        direct_types = {
            field.get("type"),
            field.get("$ref"),
            *field.get("enum", []),
            field.get("const"),
        }
        return direct_types.union(*map(get_field_types, inner)) - {None}

    def summarise_schema(schema):
        parts = {"": schema, **schema.get("$defs", {})}
        return {
            name: (
                {key: get_field_types(field) for key, field in part["properties"].items()},
                part["required"],
            )
            for name, part in parts.items()
        }

    documented = {
        file.stem: summarise_schema(json.loads(read_text(file))) for file in DOCS.glob("schemas/*")
    }
    assert documented == {
        name: summarise_schema(schema) for name, schema in build_schemas().items()
    }


def test_pyproject_lists_every_package():
    settings = tomllib.loads(read_text(ROOT / "pyproject.toml"))["tool"]["setuptools"]
    packages = {
        ".".join([name, *file.parent.relative_to(ROOT / directory).parts])
        for name, directory in settings["package-dir"].items()
        for file in (ROOT / directory).rglob("*.py")
    }
    assert packages <= set(settings["packages"])
