"""Builds the argument parser of all commands, and applies their --config option."""

from argparse import SUPPRESS, Action, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .options import COMMAND_GROUPS, make_option

# The options that --config can supply, each from the key of the same name in [daemon].
_CONFIG_OPTION_NAMES = ("data", "control", "status")


class _VersionAction(Action):
    """Prints the version. Unlike argparse's own action, it reads the metadata only when called."""

    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib import metadata

        print("jjswitch", metadata.version("jjswitch"))
        parser.exit()


def make_parser(defaults: Mapping[str, object] | None = None) -> ArgumentParser:
    """Return the parser of all commands. `defaults` overrides those of the --config options."""
    parser = ArgumentParser(
        prog="jjswitch",
        usage="%(prog)s [-h] [--version] COMMAND ...",
        description=_format_overview(),
        epilog="Exit status: 0 done, 1 failed or no estimate, 2 bad input, 130 interrupted.",
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--version", action=_VersionAction, nargs=0, help="show the version and exit"
    )
    subparsers = parser.add_subparsers(
        prog="jjswitch", dest="command", metavar="COMMAND", required=True, help=SUPPRESS
    )
    for commands, module_name in COMMAND_GROUPS.values():
        for name, summary, example, options in commands:
            subparser = subparsers.add_parser(
                name,
                description=f"{summary[0].upper()}{summary[1:]}.",
                epilog=f"Example: jjswitch {name} {example}",
                allow_abbrev=False,  # A future option could make an abbreviation ambiguous.
            )
            subparser.set_defaults(module=module_name)
            for add_option in options:
                add_option(subparser)
            if flags := [f"--{key}" for key in _CONFIG_OPTION_NAMES if subparser.get_default(key)]:
                help_text = f"take {', '.join(flags)} from the [daemon] table of this config"
                make_option("--config", "FILE", help_text, dest="daemon_config", type=Path)(
                    subparser
                )
                subparser.set_defaults(**(defaults or {}))
    return parser


def _format_overview() -> str:
    lines = ["Measures the switching current of a Josephson junction. Try `jjswitch demo`."]
    for title, (commands, _) in COMMAND_GROUPS.items():
        lines += [
            f"\n{title}:",
            *(f"    {command.name:11}{command.summary}" for command in commands),
        ]
    return "\n".join([*lines, "\n`jjswitch COMMAND --help` gives its options, and an example."])


def apply_config_option(options: Namespace, arguments: Sequence[str] | None) -> Namespace:
    """Return `options`, with the omitted --data, --control and --status read from --config."""
    if not getattr(options, "daemon_config", None):
        return options
    from jjswitch.records.toml_tables import read_daemon_options

    # A second parse, with None as the default, tells an omitted option from an explicit default.
    explicit_options = make_parser(dict.fromkeys(_CONFIG_OPTION_NAMES)).parse_args(arguments)
    omitted_names = [
        name
        for name in _CONFIG_OPTION_NAMES
        if name in options and getattr(explicit_options, name) is None
    ]
    return Namespace(**vars(options) | read_daemon_options(options.daemon_config, omitted_names))
