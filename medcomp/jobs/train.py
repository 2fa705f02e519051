"""Trains the `dht` codec's tables on a folder, saves them, and plots the convergence."""

import importlib.util
import itertools
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from medcomp.codecs.dht import DhtOptions
from medcomp.codecs.dht.genetic import Generation
from medcomp.codecs.dht.tables import FLAT, to_json
from medcomp.codecs.dht.training import Trainer
from medcomp.coding.kernel import Array
from medcomp.dicom.order import Place, place_of
from medcomp.dicom.tags import Tag
from medcomp.dicom.walker import read_header
from medcomp.errors import MedcompError, UsageError, cause_of
from medcomp.jobs.convert import replacing
from medcomp.jobs.progress import Meter, Progress
from medcomp.jobs.results import Problem
from medcomp.pictures.files import format_of, read_picture
from medcomp.pictures.picture import to_samples
from medcomp.pictures.series import as_image, stack_series
from medcomp.workers import Workers

_MOST_SERIES = 32
_MOST_FILES = 16  # of a series
_MOST_SAMPLES = 1 << 22  # of a series, unless one slice has more
_PLOT_ENDINGS = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Training:
    """Gains are in dB over flat tables at equal size."""

    series: int
    best: list[float]  # by generation
    mean: list[float]
    checked: float  # the last best tables' gain on other samples; flat ones are saved if none
    problems: list[Problem]


def train_tables(
    source: Path,
    target: Path,
    options: DhtOptions,
    *,
    generations: int,
    plot: Path | None,
    jobs: int | None,
    progress: Progress | None = None,
) -> Training:
    _check_outputs(target, plot)
    problems: list[Problem] = []
    groups = _find_series(source, problems)
    groups = random.Random(options.seed).sample(groups, min(len(groups), _MOST_SERIES))
    with Workers(jobs) as workers:
        trainer, meter = (
            Trainer(options, len(groups), workers),
            Meter(progress, "Reading", len(groups)),
        )
        used = 0
        for paths in groups:
            try:
                trainer.add(*_read(paths))
                used += 1
            except (MedcompError, OSError) as error:
                problems.append(
                    Problem(str(paths[0]), cause_of(error).removeprefix(f"{paths[0]}: "))
                )
            meter.advance(1)
        if not used:
            cause = f"; {problems[0].path}: {problems[0].cause}" if problems else ""
            raise UsageError(f"{source}: it holds no image to train on{cause}")
        history, meter = [], Meter(progress, "Evolving", generations)
        for generation in itertools.islice(trainer.generations(), generations):
            history.append(generation)
            meter.advance(1)
    checked = trainer.check(history[-1].tables)
    with replacing(target) as draft:
        draft.write_text(to_json(history[-1].tables if checked > 0 else FLAT))
    if plot:
        with replacing(plot) as draft:
            _plot(history, draft)
    return Training(used, [g.best for g in history], [g.mean for g in history], checked, problems)


def _check_outputs(target: Path, plot: Path | None) -> None:
    for path in filter(None, (target, plot)):
        if path.exists():
            raise UsageError(f"{path}: it exists already; name a new file")
    if plot and (plot.suffix.lower() not in _PLOT_ENDINGS or plot == target):
        raise UsageError(f"{plot}: the plot needs a name that ends in {', '.join(_PLOT_ENDINGS)}")
    if plot and not importlib.util.find_spec("matplotlib"):
        raise UsageError("plotting needs matplotlib: install medcomp with its extra `plot`")


def _find_series(source: Path, problems: list[Problem]) -> list[list[Path]]:
    """Each picture file alone, and the middle files of each DICOM series."""
    if not source.exists():
        raise UsageError(f"{source}: there is no such file or folder")
    series: dict[object, list[tuple[Place, Path]]] = defaultdict(list)
    pictures = []
    for path in sorted(filter(Path.is_file, source.rglob("*") if source.is_dir() else [source])):
        if format_of(path):
            pictures.append([path])
            continue
        try:
            with path.open("rb") as file:
                header = read_header(file)
        except OSError as error:
            problems.append(Problem(str(path), cause_of(error)))
            continue
        if header and (rows := header.unsigned_short(Tag.ROWS)):
            key = header.text(Tag.SERIES_UID), rows, header.unsigned_short(Tag.COLUMNS)
            series[key].append((place_of(header, 0), path))
    ordered = ([path for _, path in sorted(files)] for files in series.values())
    return pictures + [paths[_middle(len(paths), _MOST_FILES)] for paths in ordered]


def _middle(length: int, most: int) -> slice:
    start = max(length - most, 0) // 2
    return slice(start, start + most)


def _read(paths: list[Path]) -> tuple[Array, int | None]:
    name = str(paths[0])
    if format_of(paths[0]):
        picture = read_picture(paths[0], keep_headers=False)
    else:
        images = filter(None, (as_image(bytes(path), path.read_bytes()) for path in paths))
        picture = stack_series(list(images), name, keep_headers=False)
    samples, _ = to_samples(picture, name)
    if not samples.size:
        raise UsageError("it has no samples")
    volume = samples.reshape(-1, *samples.shape[-2:])
    volume = volume[_middle(len(volume), max(_MOST_SAMPLES // volume[0].size, 1))]
    return np.asarray(volume, volume.dtype.newbyteorder("=")), picture.padding


def _plot(history: Sequence[Generation], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, numbers = figure.subplots(), range(1, len(history) + 1)
    axes.plot(numbers, [generation.best for generation in history], ".-", label="best")
    axes.plot(numbers, [generation.mean for generation in history], ".--", label="mean")
    axes.axhline(0, color="grey", linewidth=1, label="flat tables")
    axes.set(xlabel="Generation", ylabel="Gain at equal size (dB)", title="Quantisation tables")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    figure.savefig(path, dpi=120)
