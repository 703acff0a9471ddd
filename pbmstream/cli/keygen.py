from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def run(
    name: Annotated[str, Argument(help="Whose key it is, such as processor or detector.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write to.")] = Path(),
) -> None:
    """Make a CURVE key pair."""
    from pbmstream.transport.keys import write_key_pair

    public, secret = write_key_pair(out, name)
    print(f"wrote {public} (give it to the other side) and {secret} (keep it here)")
