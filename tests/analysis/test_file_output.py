"""Which existing files each command and method may replace."""

import errno
import io
import subprocess
import sys

import pytest
import stored_runs
from harness import JJSWITCH_PROGRAM

import jjswitch as jj
from jjswitch import cli
from jjswitch.analysis.exports.file_output import write_output_file
from jjswitch.cli import output as cli_output
from jjswitch.records.account_secrets import get_secrets_directory
from jjswitch.records.store import Store

RAW_DATA = "height,pulses,switches\n0.245,200,31\n0.25,200,98\n0.255,200,181\n"
# The last argument of each command is the file that it writes.
COMMANDS = [
    "export {run} --data {data} -o out.csv",
    "export {run} --data {data} -o out.json",
    "export {run} --data {data} -o out.nc",
    "plot {run} --data {data} -o out.pdf",
    "fit {run} --data {data} -o out.csv",
    "fit {run} --data {data} --plot out.png",
    "escape {run} --data {data} --capacitance 135fF -o out.nc",
    "escape {run} --data {data} --capacitance 135fF --plot out.svg",
]


@pytest.fixture(scope="module")
def data_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("data")
    with Store(directory) as store:
        for name in ("first", "second"):
            stored_runs.add_curve(store, name, information=300)
    return directory


@pytest.mark.parametrize("command", COMMANDS)
def test_command_replaces_only_its_own_output_without_force(
    run_cli, data_directory, tmp_path, command
):
    def run_command(run, *flags):
        arguments = [argument.format(run=run, data=data_directory) for argument in command.split()]
        return run_cli(*arguments, *flags)

    output = tmp_path / command.split()[-1]
    output.write_text(RAW_DATA)
    status, _, errors = run_command(1)
    assert status == 2
    assert "--force" in errors
    assert output.read_text() == RAW_DATA

    assert run_command(1, "--force")[0] == 0
    first_contents = output.read_bytes()
    assert first_contents != RAW_DATA.encode()
    assert run_command(2)[0] == 0
    assert output.read_bytes() != first_contents
    assert list(tmp_path.iterdir()) == [output]


def test_export_is_repeated_by_a_later_process(run_cli, data_directory, tmp_path):
    arguments = ["--data", str(data_directory), "-o", str(tmp_path / "out.csv")]
    subprocess.run([*JJSWITCH_PROGRAM, "export", "1", *arguments], check=True)
    assert run_cli("export", 2, *arguments)[0] == 0
    assert "second" in (tmp_path / "out.csv").read_text()


def test_shell_pattern_after_output_does_not_replace_raw_data(run_cli, tmp_path):
    for name in ("T100.csv", "T200.csv"):
        (tmp_path / name).write_text(RAW_DATA)
    assert run_cli("fit", "--output", "T100.csv", "T200.csv")[0] == 2
    assert (tmp_path / "T100.csv").read_text() == RAW_DATA


def test_study_refuses_a_foreign_file_before_it_runs(run_cli, harness, tmp_path):
    (tmp_path / "paper.pdf").write_text("a manuscript")
    status, _, errors = run_cli(
        "study", harness.config_path, "--runs", 100_000, "--paths", "paper.pdf"
    )
    assert status == 2
    assert "--force" in errors
    assert (tmp_path / "paper.pdf").read_text() == "a manuscript"


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("out.csv", lambda data, path, **options: jj.load(1, data).save(path, **options)),
        ("out.svg", lambda data, path, **options: jj.load(1, data).plot(path, **options)),
        ("out.json", lambda data, path, **options: jj.fit(1, data=data, output=path, **options)),
        (
            "out.csv",
            lambda data, path, **options: jj.escape(
                1, data=data, capacitance="135 fF", output=path, **options
            ),
        ),
    ],
)
def test_edited_output_is_replaced_only_with_overwrite(data_directory, tmp_path, name, write):
    path = tmp_path / name
    write(data_directory, path)
    edited_contents = path.read_bytes() + b"a comment"
    path.write_bytes(edited_contents)
    with pytest.raises(jj.InputError, match="overwrite=True"):
        write(data_directory, path)
    assert path.read_bytes() == edited_contents
    write(data_directory, path, overwrite=True)
    assert path.read_bytes() != edited_contents


def write_file(path, text, **options):
    with write_output_file(path, **options) as temporary_path:
        temporary_path.write_text(text)


def test_output_that_was_made_read_only_or_renamed_is_kept(tmp_path):
    for name in ("read_only.csv", "draft.csv"):
        write_file(tmp_path / name, "old")
    (tmp_path / "read_only.csv").chmod(0o444)
    (tmp_path / "draft.csv").rename(tmp_path / "final.csv")
    for name in ("read_only.csv", "final.csv"):
        with pytest.raises(jj.InputError, match="--force"):
            write_file(tmp_path / name, "new")
        assert (tmp_path / name).read_text() == "old"


@pytest.mark.parametrize("old_text", ["", "new"])
def test_file_is_replaced_if_no_content_would_be_lost(tmp_path, old_text):
    (tmp_path / "out.csv").write_text(old_text)
    write_file(tmp_path / "out.csv", "new")
    assert (tmp_path / "out.csv").read_text() == "new"


@pytest.mark.parametrize(
    "name",
    [
        *("jjswitch.log", "jjswitch.log.3", "python-sources.json", "daemon.lock", "server.secret"),
        *("jjswitch.sqlite", "jjswitch.format-3.sqlite", "jjswitch.format-1-2.sqlite"),
    ],
)
def test_daemon_file_is_never_replaced(run_cli, data_directory, tmp_path, name):
    (tmp_path / name).write_text("the daemon's")
    assert run_cli("export", 1, "--data", data_directory, "-o", name, "--force")[0] == 2
    assert (tmp_path / name).read_text() == "the daemon's"


def test_token_is_never_replaced():
    with pytest.raises(jj.InputError, match="to the daemon"):
        write_file(get_secrets_directory() / "token", "new", overwrite=True)


@pytest.mark.parametrize("command", ["export", "show"])
def test_closed_pipe_reported_as_einval_exits_with_status_0(data_directory, monkeypatch, command):
    class ClosedPipe(io.BytesIO):
        def write(self, data):
            raise OSError(errno.EINVAL, "Invalid argument")

        writelines = write

    for module in (cli, cli_output):
        monkeypatch.setattr(module, "discard_stdout", lambda: None)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(ClosedPipe()))
    assert cli.main([command, "1", "--data", str(data_directory)]) == 0


def test_export_into_closed_pipe_exits_without_error_output(data_directory):
    command = [*JJSWITCH_PROGRAM, "export", "1", "--data", str(data_directory)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
