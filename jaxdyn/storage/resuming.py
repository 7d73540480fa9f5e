"""What a sweep does about whatever is already at its `out`."""

import json
from pathlib import Path
from typing import Any, Literal, NamedTuple

from jaxdyn.engine.job import Job
from jaxdyn.storage import atomic, files, identity, paths
from jaxdyn.storage.ledger import Ledger
from jaxdyn.storage.provenance import is_finished


class Plan(NamedTuple):
    action: Literal["start", "resume", "reuse"]
    export: Path | None = None  # an unfinished copy of the same sweep, to start from


class _Found(NamedTuple):
    same: bool = False  # it is this very sweep
    whole: bool = False  # and all its cells are there
    broken: bool = False  # or else the copy lacks whole arrays, so that it has no cell to give
    reason: str = ""  # why it is not the same, for an error message


def plan(path: Path, job: Job, attrs: dict[str, Any], overwrite: bool, device: str) -> Plan:
    """Raises `InputError` if going on would lose anything that `overwrite` does not give up."""
    work = paths.working_path(path)
    result = _examined(path, job, attrs, device)
    partial = _examined(work, job, attrs, device) if work != path else _Found()
    if result.whole and not overwrite and paths.newest(path) == path:
        if partial.same:
            atomic.remove(work)
        return Plan("reuse")

    if work != path and not partial.same:
        paths.require_replaceable(work, overwrite, partial.reason)
    unfinished = result.same and not result.whole
    in_place = unfinished and not result.broken and work == path and Ledger.of(path)
    if not in_place:
        # A run that was allowed to overwrite stays allowed when it is resumed.
        allowed = overwrite or unfinished or partial.same and paths.may_replace(path)
        paths.require_replaceable(path, allowed, result.reason)
    if in_place or partial.same and not partial.broken:
        return Plan("resume")
    return Plan("start", path if unfinished and not result.broken else None)


def _examined(place: Path, job: Job, attrs: dict[str, Any], device: str) -> _Found:
    if not paths.is_result(place) or place.suffix.lower() == ".csv":
        return _Found()
    if (place / paths.WORK).is_dir():
        _mend_work_group(place)
        if identity.is_this_sweep(place, attrs) and _lacks_arrays(place, job):
            return _Found(same=True, broken=True)
    try:
        stored = files.open_lazily(place)
    except files.Damaged:
        return _Found(reason=" that is damaged")
    ledger = Ledger.of(place) if place.is_dir() else None
    with stored:
        if changes := identity.differences(stored, ledger, job, attrs, device):
            return _Found(reason=f" made with other settings ({'; '.join(changes)})")
        whole = is_finished(stored.attrs)
        if whole and ledger:
            thorough = stored.nbytes <= files.LOAD_BYTES
            whole = len(ledger.finished_tiles(thorough)) == len(ledger.tiling)
    return _Found(same=True, whole=whole)


def _mend_work_group(store: Path) -> None:
    """Its metadata says nothing, but Zarr opens no store in which that is damaged."""
    file = store / paths.WORK / "zarr.json"
    if not _is_json(file):
        with atomic.replacing(file) as draft:
            draft.write_text(json.dumps({"zarr_format": 3, "node_type": "group"}))


def _lacks_arrays(store: Path, job: Job) -> bool:
    """As when a copy was cut short."""
    arrays = [file for file in store.glob("*/zarr.json") if file.parent.name != paths.WORK]
    return sum(map(_is_json, arrays)) < len(job.variables()) + len(job.coordinates())


def _is_json(file: Path) -> bool:
    try:
        return isinstance(json.loads(file.read_bytes()), dict)
    except (OSError, ValueError):
        return False
