"""The commands that write a config file and key files."""

from argparse import Namespace

from jjswitch.configs import TEMPLATES, read_template
from jjswitch.records.errors import InputError


def run_init_command(options: Namespace) -> None:
    templates_by_lowercase_name = {name.lower(): name for name in TEMPLATES}
    if options.template.lower() not in templates_by_lowercase_name:
        raise InputError(f"no template {options.template!r}: choose from {', '.join(TEMPLATES)}")
    try:
        options.file.parent.mkdir(parents=True, exist_ok=True)
        with options.file.open("x", encoding="utf-8") as file:
            file.write(read_template(templates_by_lowercase_name[options.template.lower()]))
    except OSError as error:
        cause = "it exists already" if options.file.exists() else error.strerror
        raise InputError(f"{options.file} was not written: {cause}") from None
    print(f"Wrote {options.file}")


def run_keys_command(options: Namespace) -> None:
    from jjswitch.daemon.wire.keys import make_keys

    try:
        key_paths = make_keys(options.key_directory, options.clients)
    except OSError as error:
        raise InputError(
            f"the keys cannot be written to {options.key_directory}: {error.strerror}"
        ) from None
    print(*(f"Wrote {path}" for path in key_paths), sep="\n")
    print(
        "In the config's [daemon] table, set server_key to server.secret and list the .public\n"
        "files in client_keys. Move each client's .secret file from the path above to its PC,\n"
        "and pass it with --key."
    )


COMMAND_HANDLERS = {"init": run_init_command, "keys": run_keys_command}
