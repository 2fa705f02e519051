from pathlib import Path
from typing import Any

import click

import medcomp
from medcomp.cli.options import PATH, codec_options, given, jobs_option, reporting
from medcomp.cli.output import counted, print_problems, print_result, progress_bars


@click.command(short_help="Add a folder's new and changed files to a store.")
@click.argument("source", type=PATH)
@click.argument("store", type=PATH)
@click.option("--name", help="Store the files under this name.  [default: the source's own]")
@codec_options
@jobs_option
@reporting
def archive(source: Path, store: Path, as_json: bool, **options: Any) -> bool:
    """Add the new and changed files of SOURCE to STORE, which is created if need be.

    SOURCE is a folder, a file, or a ZIP or tar file, of which only the members are kept.
    A pack joins the store only after it was read back and every file in it matched its source.
    """
    with progress_bars() as progress:
        result = medcomp.archive(source, store, progress=progress, **given(options))
    if not as_json:
        print_problems(result.warnings)
    closing = [
        f"Kept as bytes: {counted(kept.files, 'file')}, {kept.source_bytes:,} bytes ({reason})."
        for reason, kept in sorted(result.fallbacks.items())
    ]
    if result.unwrapped:
        closing.append(
            f"The members of {source.name} are archived; the wrapper itself is not kept."
        )
    if result.total.files:
        files, packs = counted(result.total.files, "file"), counted(len(result.packs), "pack")
        closing.append(
            f"Archived {files} in {packs}. "
            "Verified: each was read back, decoded and matched its source's SHA-256."
        )
    if result.changed:
        closing.append(
            f"New versions of stored paths: {counted(result.changed, 'file')}. The earlier "
            "ones are kept (see `list --versions`); --name keeps different sources apart."
        )
    if result.unchanged:
        closing.append(f"Already in the store, and unchanged: {counted(result.unchanged, 'file')}.")
    if result.problems:
        closing.append(f"INCOMPLETE: {counted(len(result.problems), 'problem')}, named above.")
    return print_result(
        result, closing or ["The source holds no files."], as_json=as_json, routes=result.routes
    )
