"""Looks at every pack's index once, and adds up what a report shows."""

from datetime import UTC, datetime
from functools import partial

from medcomp.jobs.progress import Meter, Progress
from medcomp.jobs.survey.health import HealthCheck
from medcomp.jobs.survey.history import history_of
from medcomp.jobs.survey.losses import LossTally
from medcomp.jobs.survey.results import Survey
from medcomp.jobs.survey.savings import add_savings, bookkeeping_bytes, size_of
from medcomp.jobs.visits import open_visit
from medcomp.store.catalog import Catalog
from medcomp.store.storage import AnyPath
from medcomp.store.store import Store
from medcomp.workers import Workers


def survey(
    place: AnyPath,
    *,
    charts: int,
    patient_data: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Survey:
    """`charts` is the number of lossy series, the worst first, whose slices are listed."""
    store = Store(place)
    found = Survey(
        time=datetime.now(UTC),
        lossy=store.lossy,
        patient_data=patient_data,
        location=store.location if patient_data else None,
        store_id=store.id,
        single_pack=bool(store.single_pack),
    )
    losses = LossTally(store, found)
    with Workers(jobs) as workers, Catalog(store, distrust=True) as catalog:
        health = HealthCheck(catalog, found)
        names = sorted({*catalog.inventory.stamps, *catalog.troubled()})
        meter = Meter(progress, "Reading", len(names))
        for visit in workers.map(partial(open_visit, store), names):
            size = visit.pack.size if visit.pack else 0
            if visit.pack:
                add_savings(found, visit.pack)
                losses.add(visit.name, visit.pack)
            elif visit.name in catalog.inventory.stamps:
                size = size_of(store, visit.name)
                found.unreadable_bytes += size
            health.add(visit, size)
            meter.advance(1)
        health.add_records()
    losses.finish(charts)
    found.history = history_of(store, patient_data=patient_data)
    found.bookkeeping_bytes = bookkeeping_bytes(store)
    return found
