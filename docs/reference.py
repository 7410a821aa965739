"""A Sphinx extension that fills three pages: with the README, the config keys and the commands."""

import argparse
import json
import os
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from jjswitch.cli.parser import make_parser
from jjswitch.daemon.config import Config
from jjswitch.daemon.config.policy import OnResume, get_policy, get_table_model, list_job_keys


def render_config_keys():
    """Yield the Markdown paragraphs that describe every config key."""
    fields = {key: field for key, field in Config.model_fields.items() if not field.exclude}
    tables = {key: table for key, field in fields.items() if (table := get_table_model(field))}
    job_keys = ", ".join(f"`{key}`" for key in list_job_keys(Config))
    yield f"A [job](daemon.md#jobs) may set {job_keys}."
    yield "Defaults are in SI units.\n\n## Above the first table"
    yield from (_format_entry(key, field) for key, field in fields.items() if key not in tables)
    for name, table in tables.items():
        yield f"## {name}\n\n{table.__doc__ or ''}"
        yield from (
            _format_entry(f"{name}.{key}", field) for key, field in table.model_fields.items()
        )


def render_commands():
    """Yield the Markdown sections with the `--help` text of every command."""
    os.environ.update(COLUMNS="88", NO_COLOR="1")
    parser = make_parser()
    yield f"```text\n{parser.format_help()}```"
    (subparsers,) = (
        action for action in parser._actions if isinstance(action, argparse._SubParsersAction)
    )
    for name, command in subparsers.choices.items():
        yield f"## {name}\n\n```text\n{command.format_help()}```"


def _format_entry(key, field):
    if not field.description:
        raise ValueError(f"the config key {key} has no docstring")
    text = " ".join(field.description.split())
    if get_origin(field.annotation) is Literal:
        text += f" One of {', '.join(map(_format_toml, get_args(field.annotation)))}."
    if field.is_required():
        # A sweep's `parameter` is inferred if it is omitted, so the user need not set it.
        text += "" if key.endswith(".parameter") else " **Required.**"
    elif isinstance(field.default, str | float | int) and field.default != "":
        text += f" Default: {_format_toml(field.default)}."
    if (policy := get_policy(Config, key)) and policy.on_resume is OnResume.REFUSE:
        text += " A run does not resume with another value."
    return f"`{key}`\n: {text}"


def _format_toml(value):
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def _extend_page(app, page, source):
    """Handle Sphinx's `source-read` event, in which `source[0]` is the page's text."""
    if render := {"config": render_config_keys, "commands": render_commands}.get(page):
        source[0] = "\n\n".join([source[0], *render()])
    elif page == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text("utf-8")
        source[0] = re.sub(r'(?<=[("])docs/', "", readme) + source[0]


def setup(app):
    app.connect("source-read", _extend_page)
    return {"parallel_read_safe": True}
