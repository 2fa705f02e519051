from __future__ import annotations

import dataclasses
from datetime import datetime
from typing import Any

import click

import medcomp
from medcomp.cli.options import STORE, as_of_option, reporting, selectors
from medcomp.cli.output import (
    counted,
    print_json,
    print_problems,
    print_table,
    ratio_text,
    store_kind,
)
from medcomp.jobs.endings import quality_document


@click.command("list", short_help="Show a store's series or files.")
@click.argument("store", type=STORE)
@selectors
@as_of_option
@click.option("--files", "by_file", is_flag=True, help="A line for each file, not each series.")
@click.option("--versions", is_flag=True, help="Like --files, with earlier versions too.")
@click.option("--quality", is_flag=True, help="A line for each lossy slice, with its measures.")
@reporting
def list_store(
    store: str,
    as_of: datetime | None,
    by_file: bool,
    versions: bool,
    quality: bool,
    as_json: bool,
    **chosen: Any,
) -> bool:
    """Show the series in STORE (or in one .mcz pack). The output holds patient data."""
    with medcomp.open(store, as_of=as_of) as reader:
        files, problems = reader.files(every_version=versions, **chosen), reader.problems()
        if quality:
            document = _list_slices(reader, files, as_json=as_json)
        elif by_file or versions:
            document = _list_files(files, as_json=as_json)
        else:
            document = _list_series(files, as_json=as_json)
    if as_json:
        found = list(map(dataclasses.asdict, problems))
        print_json({"ok": not problems, "lossy": reader.lossy, **document, "problems": found})
    else:
        print(store_kind(reader.lossy))
        print_problems(problems)
    return not problems


def _list_files(files: list[medcomp.StoredFile], *, as_json: bool) -> dict[str, Any]:
    """Like the next two, this prints a table or else returns its part of the JSON document."""
    if as_json:
        return {"files": [_public(f) | {"archived": f.archived.isoformat()} for f in files]}
    rows = [(file.archived.isoformat(), f"{file.size:,}", file.path) for file in files]
    print_table([("archived", "bytes", "path"), *rows], "<><")
    return {}


def _list_slices(
    reader: medcomp.StoreReader, files: list[medcomp.StoredFile], *, as_json: bool
) -> dict[str, Any]:
    slices = [
        (file.path, number, found)
        for file in sorted(files, key=lambda file: file.pack)
        for number, found in enumerate(reader.quality(file), 1)
    ]
    slices.sort(key=lambda line: line[0])
    if as_json:
        return {"slices": [{"path": p, "frame": n, **quality_document(q)} for p, n, q in slices]}
    rows = [(f"{q.psnr:.2f}", f"{q.ssim:.4f}", str(q.max_error), str(n), p) for p, n, q in slices]
    print_table([("PSNR", "SSIM", "largest error", "frame", "path"), *rows], ">>>><")
    return {}


def _list_series(files: list[medcomp.StoredFile], *, as_json: bool) -> dict[str, Any]:
    from medcomp.jobs.reader import series_of

    series = series_of(files)
    others = len(files) - sum(len(one.files) for one in series)
    if as_json:
        listed = [_public(one) | {"files": len(one.files)} for one in series]
        return {"series": listed, "other_files": others}
    _print_series(series)
    print(f"{len(series):,} series, and {counted(others, 'other file')}.")
    return {}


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
