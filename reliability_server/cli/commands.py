"""The commands. Their modules import little until one runs, so that help comes at once."""

from collections.abc import Callable
from typing import Annotated

import typer

from reliability_server.cli import examples, export, keys, report, service, studies

app = typer.Typer(
    help="How likely is a structure to fail, given its finite element model and what is uncertain?",
    epilog="\b\nExamples:\n  betalink init foundation\n  betalink run foundation.toml",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: list[Callable[..., None]] = [
    studies.run,
    studies.check,
    report.report,
    examples.init,
    studies.schema,
    export.export,
    keys.keys,
    service.serve,
    service.submit,
    service.status,
    service.result,
    service.cancel,
]
for command in _COMMANDS:
    # Named outright, the first line is wrapped in the list of commands rather than cut short.
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"betalink {version('betalink')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass
