"""The command that rebuilds a report."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from protocol.errors import InputError
from reliability_server.cli.exits import plain_endings


def report(
    study: Annotated[
        Path, Argument(metavar="STUDY", help="The study file, or the folder of its results.")
    ],
) -> None:
    """Rebuild the report and the VTU files from stored results, with no model run.

    \b
    Examples:
      betalink report foundation.toml
      betalink report foundation.results
    """
    with plain_endings():
        from reliability_server.report.files import rebuild_report
        from reliability_server.summary import printable

        for path in rebuild_report(_results_folder(study)):
            print(printable(str(path)))


def _results_folder(path: Path) -> Path:
    from reliability_server.study.folder import RECORD, REPORT, RESULTS

    if path.is_dir():
        return path
    if path.name in (RESULTS, RECORD, REPORT):
        return path.parent
    if not (place := path.with_name(f"{path.stem}.results")).is_dir():
        raise InputError(
            f"there are no results in {place}; run the study first, or name the folder of its --out"
        )
    return place
