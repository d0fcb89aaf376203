"""Where the jobs run: in processes of this machine, or on a Dask cluster."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from ptam_robot.experiments.comparison.jobs import Job, Outcome, perform
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra

_PATIENCE_S = 10


def run_locally(jobs: Sequence[Job], at_once: int, stop: threading.Event) -> Generator[tuple[Job, Outcome], None, None]:
    with ThreadPoolExecutor(at_once) as pool:  # each thread only waits for its process
        futures = {pool.submit(perform, str(job.source), job.config.text(), stop): job for job in jobs}
        try:
            for future in as_completed(futures):
                if stop.is_set():
                    return
                yield futures.pop(future), future.result()
        finally:
            if futures:
                stop.set()
            pool.shutdown(cancel_futures=True)


def run_on_dask(jobs: Sequence[Job], address: str, stop: threading.Event) -> Generator[tuple[Job, Outcome], None, None]:
    with needing_extra("dask", "--scheduler"):
        import distributed

    try:
        client = distributed.Client(address, timeout=_PATIENCE_S, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"{address}: no Dask scheduler answers; give its address as tcp://HOST:PORT") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _PATIENCE_S)
        except TimeoutError:
            raise InputError(
                f"{address}: the scheduler has no workers; start some with `dask worker {address}`"
            ) from None
        futures = {client.submit(perform, str(job.source), job.config.text(), pure=False): job for job in jobs}
        while futures and not stop.wait(0.1):
            for future in [future for future in futures if future.done()]:
                try:
                    outcome = future.result()
                except Exception as error:  # whatever befell the worker belongs in the run's row
                    outcome = Outcome({}, f"its Dask worker failed: {type(error).__name__}: {error}".splitlines()[0])
                yield futures.pop(future), outcome
