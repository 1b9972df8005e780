"""Parquet data several times the workers' memory limit, on one worker and on two."""

import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client, LocalCluster
from harness import print_headings, print_row
from linear_cases import as_frame, sample

import jackreg

FILES, ROWS, LIMIT = 200, 125_000, 700_000_000


def _fit(folder: str, formula: str, workers: int) -> tuple[float, float, np.ndarray]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, memory_limit=LIMIT, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        frame = dd.read_parquet(folder)
        client.run(lambda: jackreg.__version__)  # Importing is not part of the time.
        processes = [psutil.Process(worker.pid) for worker in cluster.workers.values()]
        peak, done = [0], threading.Event()

        def watch() -> None:
            while not done.wait(0.02):
                peak[0] = max(peak[0], *(process.memory_info().rss for process in processes))

        watcher = threading.Thread(target=watch)
        watcher.start()
        start = time.perf_counter()
        try:
            errors = jackreg.ols(formula, frame).fit(cov_type="jk-weighted").bse
        finally:
            done.set()
            watcher.join()
        return time.perf_counter() - start, peak[0], errors.to_numpy()


def main() -> None:
    y, x = sample(ROWS, 20)
    frame, formula = as_frame(y, x)
    # The files are copies, so the answer follows from one of them.
    n = FILES * ROWS
    one = jackreg.OLS(y, x).fit(cov_type="jk-weighted", cov_kwds={"ddof": 0}).bse
    expected, size = one * (n / (n - 20) / FILES) ** 0.5, n * 20 * 8
    print(f"\nDask: {n:,} rows, p = 20, {size / 1e9:.1f} GB in {FILES} Parquet files\n")
    print_headings(
        ["workers", "data / memory limit", "time", "speed-up", "peak MB a worker", "agree to"]
    )
    with tempfile.TemporaryDirectory() as folder:
        for number in range(FILES):
            frame.to_parquet(Path(folder) / f"{number}.parquet", use_dictionary=False)
        times = []
        for workers in (1, 2):
            seconds, peak, errors = _fit(folder, formula, workers)
            times.append(seconds)
            if not (gap := np.abs(errors / expected - 1).max()) < 1e-8:
                raise SystemExit(f"Dask and pandas differ by {gap:.1e}")
            cells = [
                f"{size / (workers * LIMIT):.1f}",
                f"{seconds:.1f} s",
                f"{times[0] / seconds:.2f}",
            ]
            print_row([str(workers), *cells, f"{peak / 1e6:.0f}", f"{gap:.0e}"])
