"""The command that makes, lists and revokes keys."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.errors import InputError
from reliability_server.cli.exits import plain_endings


def keys(
    folder: Annotated[
        Path | None, Argument(metavar="[DIR]", help="Default: $BETALINK_KEYS or ~/.betalink/keys")
    ] = None,
    add: Annotated[
        str | None, Option(metavar="NAME", help="Make and admit one more key, NAME.key.")
    ] = None,
    client: Annotated[
        bool, Option("--client", help="That key is for a service's client, not for a worker.")
    ] = False,
    revoke: Annotated[str | None, Option(metavar="NAME", help="Admit this key no more.")] = None,
) -> None:
    """Make the keys that TCP needs, if there are none, and list those admitted.

    \b
    Examples:
      betalink keys
      betalink keys --add lab-pc
      betalink keys --revoke lab-pc
    """
    with plain_endings():
        from protocol.keys import default_folder
        from reliability_server.pool import admission

        folder = folder or default_folder()
        if client and add is None:
            raise InputError("--client goes with --add NAME")
        try:
            if revoke is None and not (folder / "driver.key").exists():
                admission.make_keys(folder)
                print(f"Made keys in {folder}. Copy worker.key to each worker's machine.")
            if revoke is not None:
                admission.revoke(folder, revoke)
            if add is not None:
                print(f"Made {admission.admit(folder, add, 'client' if client else 'worker')}.")
        except OSError as error:
            raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
        print("Admitted:")
        for entry in admission.read_admitted(folder):
            print(f"  {entry.role}  {entry.name}")
