from __future__ import annotations

import dataclasses
from datetime import datetime
from typing import Any

import click

import medcomp
from medcomp.cli.options import STORE, as_of_option, reporting, selectors
from medcomp.cli.output import counted, print_json, print_problems, print_table, ratio_text


@click.command("list", short_help="Show a store's series or files.")
@click.argument("store", type=STORE)
@selectors
@as_of_option
@click.option("--files", "by_file", is_flag=True, help="A line for each file, not each series.")
@click.option("--versions", is_flag=True, help="Like --files, with earlier versions too.")
@reporting
def list_store(
    store: str, as_of: datetime | None, by_file: bool, versions: bool, as_json: bool, **chosen: Any
) -> bool:
    """Show the series in STORE (or in one .mcz pack). The output holds patient data."""
    from medcomp.jobs.reader import series_of

    with medcomp.open(store, as_of=as_of) as reader:
        files, problems = reader.files(every_version=versions, **chosen), reader.problems()
    series = None if by_file or versions else series_of(files)
    others = len(files) - sum(len(one.files) for one in series or [])
    if as_json:
        document: dict[str, Any] = {"ok": not problems}
        if series is None:
            document["files"] = [
                _public(file) | {"archived": file.archived.isoformat()} for file in files
            ]
        else:
            document["series"] = [_public(one) | {"files": len(one.files)} for one in series]
            document["other_files"] = others
        print_json(document | {"problems": list(map(dataclasses.asdict, problems))})
        return not problems
    if series is None:
        rows = [(file.archived.isoformat(), f"{file.size:,}", file.path) for file in files]
        print_table([("archived", "bytes", "path"), *rows], "<><")
    else:
        _print_series(series)
        print(f"{len(series):,} series, and {counted(others, 'other file')}.")
    print_problems(problems)
    return not problems


def _print_series(series: list[medcomp.Series]) -> None:
    rows = [
        (
            "patient ID",
            "name",
            "date",
            "modality",
            "description",
            "files",
            "bytes",
            "ratio",
            "series UID",
        )
    ]
    for one in series:
        who = (
            one.patient_id,
            one.patient_name,
            one.study_date,
            one.modality,
            one.series_description,
        )
        sizes = (
            f"{len(one.files):,}",
            f"{one.source_bytes:,}",
            ratio_text(one.source_bytes, one.stored_bytes),
        )
        rows.append((*who, *sizes, one.series_uid))
    print_table(rows, "<<<<<>>><")


def _public(record: medcomp.Series | medcomp.StoredFile) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if not name.startswith("_")}
