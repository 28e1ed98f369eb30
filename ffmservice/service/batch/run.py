"""Planning the rows of a manifest. A row's folder appears whole, so a run can always resume."""

import json
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ffmservice.core.errors import FfmError, InputError
from ffmservice.core.locks import lock_folder
from ffmservice.core.progress import Progress, silent
from ffmservice.service.batch import results
from ffmservice.service.batch.manifest import Entry
from ffmservice.service.errors import explain
from ffmservice.service.files import bundle, describe, set_digest
from ffmservice.service.jobs.kinds import PlanJob, paths_of
from ffmservice.service.jobs.pool import Pool, Runner
from ffmservice.service.store.folders import Staging, flush

_WORK_FOLDER = ".batch"
_STAMP_FILE = "batch.json"


class Batch:
    def __init__(self, out: Path, reports: bool = True, overwrite: bool = False) -> None:
        self._out, self._reports, self._overwrite = out.absolute(), reports, overwrite

    def run(
        self, entries: Sequence[Entry], runners: Sequence[Runner], progress: Progress = silent
    ) -> list[results.Row]:
        """One row of results for each entry. A row that fails does not stop the others."""
        table, work = self._out / results.RESULTS_FILE, self._out / _WORK_FOLDER
        if table.exists() and not (work.exists() or self._overwrite):
            raise InputError(
                "OUTPUT_EXISTS", f"{table} exists. Add --overwrite, or choose another --out."
            )
        try:
            work.mkdir(parents=True, exist_ok=True)
            refusal = f"Another batch is writing to {self._out}. Wait for it to end."
            lock = lock_folder(work, InputError("FOLDER_IN_USE", refusal))
            try:
                # Not private: on Windows a row's folder would keep those rights when it moves out.
                return self._run(entries, runners, Staging(work / "staging", 0o777), progress)
            finally:
                lock.release()
        except OSError as error:
            raise InputError(
                "OUTPUT_UNWRITABLE", f"Cannot write to {self._out}: {error.strerror}."
            ) from error

    def _run(
        self,
        entries: Sequence[Entry],
        runners: Sequence[Runner],
        staging: Staging,
        progress: Progress,
    ) -> list[results.Row]:
        rows = [results.pending(entry) for entry in entries]
        pool, threads = Pool(runners), ThreadPoolExecutor(len(runners))
        try:
            futures = {
                threads.submit(self._settle, entry, pool, staging): index
                for index, entry in enumerate(entries)
            }
            progress(f"0 of {len(rows)} done", 0.0)
            for count, future in enumerate(as_completed(futures), 1):
                rows[futures[future]] = future.result()
                with staging.folder() as staged:
                    results.write_results(rows, staged / results.RESULTS_FILE)
                    os.replace(staged / results.RESULTS_FILE, self._out / results.RESULTS_FILE)
                progress(f"{count} of {len(rows)} done", count / len(rows))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            pool.close()
            threads.shutdown()
        return rows

    def _settle(self, entry: Entry, pool: Pool, staging: Staging) -> results.Row:
        folder = self._out / entry.folder_name
        job = PlanJob("", entry.sources, entry.options, self._reports)
        try:
            stamp = _stamp(job)
            if not self._is_done(folder, stamp):
                with staging.folder() as staged, staging.folder() as earlier:
                    pool.run(job, staged)
                    (staged / _STAMP_FILE).write_text(stamp, encoding="utf-8")
                    flush(staged)
                    if (folder / _STAMP_FILE).exists():
                        folder.rename(earlier / folder.name)
                    elif folder.exists():
                        folder.rmdir()  # Windows renames onto no folder, not even an empty one
                    staged.rename(folder)
            return results.planned(entry, folder)
        except OSError as error:
            cause = FfmError("FILE_UNREADABLE", f"{error.filename}: {error.strerror}.")
            return results.failed(entry, cause if error.filename else explain(error))
        except FfmError as error:
            if error.reason == "WORKERS_UNAVAILABLE":
                raise
            return results.failed(entry, error)

    def _is_done(self, folder: Path, stamp: str) -> bool:
        if not any(folder.glob("*")):
            return False
        if not (folder / _STAMP_FILE).exists():
            raise InputError(
                "OUTPUT_EXISTS", f"{folder} is not a batch's. Move it, or rename the row."
            )
        if (folder / _STAMP_FILE).read_text(encoding="utf-8") == stamp:
            return True
        if not self._overwrite:
            raise InputError(
                "OUTPUT_EXISTS",
                f"{folder} holds a plan from other files, options or software. Add --overwrite.",
            )
        return False


def _stamp(job: PlanJob) -> str:
    """What a row's plan follows from."""
    files = bundle(paths_of(job)).files
    stamp: dict[str, Any] = {
        "format_version": 1,
        "software_version": version("ffmservice"),
        "inputs": set_digest(describe(name, path).sha256 for name, path in files.items()),
        "selection": job.sources.selection.digest(),
        "options": job.options.digest(),
        "report": job.with_report,
    }
    if job.sources.masks:  # the digest of the files says nothing of their names
        stamp["masks"] = {name: path.name for name, path in job.sources.masks}
    return json.dumps(stamp, indent=1) + "\n"
