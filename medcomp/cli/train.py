import dataclasses
from pathlib import Path

import click

from medcomp.cli.options import PATH, jobs_option, reporting
from medcomp.cli.output import counted, print_json, print_problems, printable, progress_bars
from medcomp.codecs.dht import DhtOptions


@click.command(short_help="Train the dht codec's tables on a folder.")
@click.argument("source", type=PATH)
@click.argument("target", metavar="TABLES", type=PATH)
@click.option("--psnr", type=float, metavar="DB", help="Train for this PSNR.")
@click.option("--ratio", type=float, metavar="R", help="Train for this ratio.")
@click.option("--generations", type=click.IntRange(min=1), default=25, show_default=True)
@click.option("--seed", type=int, default=0, show_default=True, help="Starts the random search.")
@click.option("--plot", type=PATH, metavar="FILE", help="Plot the convergence: .png, .svg or .pdf.")
@jobs_option
@reporting
def train(
    source: Path,
    target: Path,
    psnr: float | None,
    ratio: float | None,
    generations: int,
    seed: int,
    plot: Path | None,
    jobs: int | None,
    as_json: bool,
) -> bool:
    """Design quantisation tables for the images in SOURCE, and save them in the new file TABLES.

    SOURCE is a folder of DICOM series, pictures or volumes. Give --psnr or --ratio, and later use
    the result with `--codec dht --tables TABLES`. The file holds no image data.
    """
    from medcomp.jobs.train import train_tables

    options = DhtOptions(psnr=psnr, ratio=ratio, seed=seed)
    with progress_bars() as progress:
        done = train_tables(
            source,
            target,
            options,
            generations=generations,
            plot=plot,
            jobs=jobs,
            progress=progress,
        )
    if as_json:
        print_json({"ok": not done.problems, **dataclasses.asdict(done)})
        return not done.problems
    print_problems(done.problems)
    print(
        f"After {counted(generations, 'generation')} on {done.series} series, the gain over flat "
        f"tables is {done.best[-1]:.3f} dB at equal size, and {done.checked:.3f} dB on new samples."
    )
    saved = "the trained tables" if done.checked > 0 else "flat tables, since nothing beat them"
    print(f"{printable(str(target))} holds {saved}.")
    return not done.problems
