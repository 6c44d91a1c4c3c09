"""`ticklake vendors`: the saved read options that --vendor names."""

from typing import Annotated

import typer

from ingest.cli import show


def vendors(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this vendor's file.")] = None,
) -> None:
    """List the vendors that --vendor knows, or print one's file to start your own from.

    \b
    Example:
      ticklake vendors
      ticklake vendors histdata > mine.toml
    """
    from ingest.formats.table.vendors import presets

    if name is not None:
        typer.echo(presets.shipped_text(name), nl=False)
        return
    names = presets.shipped_names()
    width = max(map(len, names))
    for vendor in names:
        show.line(f"{vendor:{width}}  {presets.load_preset(vendor)['description']}")
