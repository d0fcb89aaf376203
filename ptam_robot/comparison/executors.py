"""Running the jobs of a comparison, in processes of this machine or on a Dask cluster."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from ptam_robot.comparison.jobs import STOP_POLL_S, Job, Outcome, run_job
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra

# A scheduler that has not answered within this time is taken to be absent.
_CONNECT_TIMEOUT_S = 10
# Workers may still be starting up when the comparison begins, so they are given longer.
_WORKER_TIMEOUT_S = 60


def run_locally(jobs: Sequence[Job], at_once: int, stop: threading.Event) -> Generator[tuple[Job, Outcome], None, None]:
    """Run `at_once` jobs at a time, and yield each with its outcome as it ends.

    Setting `stop` kills the running jobs. Closing the generator before the last outcome sets `stop`.
    """
    with ThreadPoolExecutor(at_once) as pool:  # Each thread only waits for its process.
        futures = {pool.submit(run_job, str(job.source), job.config.text(), stop): job for job in jobs}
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
    """Run the jobs on the scheduler at `address`, and yield each with its outcome as it ends, until `stop` is set."""
    with needing_extra("dask", "--scheduler"):
        import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"{address}: no Dask scheduler answers; give its address as tcp://HOST:PORT") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError:
            raise InputError(
                f"{address}: the scheduler has no workers; start some with `dask worker {address}`"
            ) from None
        futures = {client.submit(run_job, str(job.source), job.config.text(), pure=False): job for job in jobs}
        while futures and not stop.wait(STOP_POLL_S):
            for future in [future for future in futures if future.done()]:
                try:
                    outcome = future.result()
                except Exception as error:  # Any failure of the worker is reported in the run's row.
                    outcome = Outcome({}, f"its Dask worker failed: {type(error).__name__}: {error}".splitlines()[0])
                yield futures.pop(future), outcome
