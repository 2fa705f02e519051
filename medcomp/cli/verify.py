from pathlib import Path
from typing import Any

import click

import medcomp
from medcomp.cli.options import PATH, jobs_option, reporting, selectors
from medcomp.cli.output import counted, print_result, progress_bars

NEXT_STEP = "Replace a damaged or missing pack from a backup, or archive its source again."


@click.command(short_help="Check that a store still gives every file back.")
@click.argument("store", type=PATH)
@click.option("--quick", is_flag=True, help="Check presence and checksums only; decode nothing.")
@click.option(
    "--against", metavar="SOURCE", type=PATH, help="Also compare this folder with the store."
)
@click.option("--name", help="The name under which SOURCE was stored.  [default: its own]")
@selectors
@jobs_option
@reporting
def verify(store: Path, as_json: bool, **options: Any) -> bool:
    """Decode every file in STORE (or in one .mcz pack) and check its SHA-256."""
    with progress_bars() as progress:
        result = medcomp.verify(store, progress=progress, **options)
    how = "checksums only, not decoded" if result.quick else "each decoded and matched its SHA-256"
    closing = [
        f"Verified {counted(result.total.files, 'file')} in {counted(result.packs, 'pack')}: {how}."
    ]
    if result.compared is not None:
        closing.append(f"Equal to the source: {counted(result.compared, 'file')}.")
    if result.only_in_store:
        closing.append(
            f"In the store but not in the source: {counted(result.only_in_store, 'file')}."
        )
    if result.problems:
        closing.append(f"FAILED: {counted(len(result.problems), 'problem')}, named above.")
    if any(found.path.endswith(".mcz") for found in result.problems):
        closing.append(NEXT_STEP)
    return print_result(result, closing, as_json=as_json)
