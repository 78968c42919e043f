"""A Dask cluster as workers, and noticing when it is empty or gone."""

import logging
import os
import signal
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from smre_gpu.backend.cuda.probe import device_count, import_cupy
from smre_gpu.backend.devices import share_the_gpu
from smre_gpu.backend.threads import core_count, thread_count
from smre_gpu.batch.workers import TASKS_PER_WORKER, Workers
from smre_gpu.core import progress
from smre_gpu.core.errors import DeviceError, InputError
from smre_gpu.core.notes import Note, caution
from smre_gpu.io.results import networks
from smre_gpu.pipeline.executor import Value
from smre_gpu.version import __version__

_CONNECT_SECONDS = 10
"""Enough for a busy scheduler, and short enough for a mistyped address."""
_ANSWER_SECONDS = 20
"""A scheduler that takes longer to answer is taken for dead."""
_AGAIN = "the same command again finishes the rest"

Tell = Callable[[Note], None]
Algorithm = tuple[str, object]
"""The version, and the checksums of the networks. A record names those of the client."""


class Cluster(Workers):
    in_process = False

    def __init__(self, client: Any, address: str, patience: float, tell: Tell) -> None:
        """It may have no workers for `patience` seconds."""
        super().__init__(client.get_executor(pure=False))
        self._client, self._address, self._patience, self._tell = client, address, patience, tell
        self._closed = threading.Event()
        self._empty_since: float | None = None
        self._known: set[str] | None = None
        self._look()
        self._require_alive()
        threading.Thread(target=self._watch, name="smre-cluster", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        # A dead scheduler fails in many ways, and has been reported already.
        with suppress(Exception):
            self._executor.shutdown(wait=False)

    def submit(self, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
        # A worker without the package would die of its first task, before it could be asked.
        while not self.size and self.failure is None and not self._closed.wait(0.1):
            progress.report(0)  # This is where a run that was interrupted ends.
        with self._explained():
            return super().submit(_as_the_client, (__version__, networks()), function, *arguments)

    def result(self, future: Future[Value], meanwhile: Callable[[], None]) -> Value:
        with self._explained():
            return super().result(future, meanwhile)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (Exception, CancelledError) as error:
            if not self._closed.is_set():
                self._look()
                self._require_alive()
            if type(error).__name__ == "KilledWorker":
                raise InputError(
                    f"workers died on it, often for lack of memory; give `memory`, and {_AGAIN}"
                ) from error
            raise

    def _watch(self) -> None:
        while self.failure is None and not self._closed.wait(0.5):
            self._look()

    def _misfit(self) -> str | None:
        """The scheduler unpacks our tasks too, so it needs the package as the workers do."""

        def installed() -> tuple[str, object] | str:
            """It is nested, so that it travels whole to where this module may be missing."""
            from importlib import import_module

            try:
                version = import_module("smre_gpu").__version__
                return version, import_module("smre_gpu.io.results").networks()
            except ImportError as error:
                return str(error)

        found, wait = {}, {"callback_timeout": _ANSWER_SECONDS}
        with suppress(TimeoutError):
            found[f"scheduler at {self._address}"] = self._client.run_on_scheduler(
                installed, **wait
            )
            answers = self._client.run(installed, on_error="ignore", **wait)
            found |= {f"worker at {address}": own for address, own in answers.items()}
        ours = __version__, networks()
        return next((_unlike(who, own, ours) for who, own in found.items() if own != ours), None)

    def _divide_cards(self, workers: set[str]) -> None:
        """A worker that is too busy to answer is asked again at the next look."""
        asking = {"on_error": "ignore", "callback_timeout": _ANSWER_SECONDS}
        with suppress(TimeoutError):
            cards = self._client.run(_own_card, **asking)
            for card, users in Counter(cards.values()).items():
                own = [worker for worker in cards if cards[worker] == card]
                self._client.run(share_the_gpu, users, workers=own, **asking)
            self._known = workers

    def _look(self) -> None:
        try:
            workers = set(self._client.nthreads(callback_timeout=_ANSWER_SECONDS))
            if workers != self._known:
                if misfit := self._misfit():
                    self.failure = misfit
                    return
                self._divide_cards(workers)
            self.size = len(workers)
            if self._client.status != "running":
                raise ConnectionError
        except (Exception, CancelledError):
            self.failure = (
                f"the Dask scheduler at {self._address} no longer answers; start it, and {_AGAIN}"
            )
            return
        if self.size:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            waiting = f"waiting up to {self._patience:g} s for one (`wait`)"
            self._tell(caution("workers", f"the cluster has no workers; {waiting}"))
        elif time.monotonic() - self._empty_since > self._patience:
            self.failure = (
                f"the cluster at {self._address} has no workers; "
                f"start some or raise `wait`, and {_AGAIN}"
            )


def _as_the_client(algorithm: Algorithm, function: Callable[..., Value], *arguments: Any) -> Value:
    """A worker that joins late can get a task before it has been asked for its version."""
    if (own := (__version__, networks())) != algorithm:
        raise InputError(_unlike(f"worker on {socket.gethostname()}", own, algorithm))
    return function(*arguments)


def _unlike(who: str, own: Algorithm | str, ours: Algorithm) -> str:
    """`own` is the error's text where the package cannot be imported."""
    if isinstance(own, str):
        cause = f"cannot import smre-gpu ({own})"
    else:
        cause = f"has smre-gpu {own[0]}" + " with other networks" * (own[0] == ours[0])
    return f"the Dask {who} {cause}; install this smre-gpu {ours[0]} there and start it again"


def _own_card() -> tuple[str, str]:
    return socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0]


@contextmanager
def cluster_workers(
    count: int | None, scheduler: str | None, device: str, patience: float, tell: Tell
) -> Iterator[Workers]:
    """`count` local Dask workers, or the cluster at `scheduler`."""
    if count is not None and scheduler is not None:
        raise InputError("give either `workers` or `scheduler`, not both")
    try:
        import distributed
    except ImportError as error:
        raise InputError('workers need Dask; run pip install "dask[distributed]"') from error
    _silence_logs()
    with ExitStack() as stack:
        address = scheduler or stack.enter_context(
            _local_cluster(distributed, worker_environments(count or 1, device, tell))
        )
        try:
            client = distributed.Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at `scheduler` {scheduler} ({error})"
            ) from error
        stack.callback(_close, client)
        cluster = Cluster(client, scheduler or "this machine", patience, tell)
        stack.callback(cluster.close)
        yield cluster


def _silence_logs() -> None:
    """Dask logs tracebacks of the errors that we report in plain words.

    Its thread can go on logging after the client has closed, so the logs are never turned on again.
    """
    libraries = ("distributed", "tornado", "asyncio")
    # Dask gives some inner loggers a level of their own, which overrides their library's.
    inner = [name for name in list(logging.root.manager.loggerDict) if name.startswith(libraries)]
    for name in (*libraries, *inner):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


def _close(client: Any) -> None:
    with suppress(Exception):
        client.close(timeout=3)


def worker_environments(count: int, device: str, tell: Tell) -> list[dict[str, str]]:
    """Each worker gets its share of the cores and, in turn, one of the GPUs."""
    gpus = 0
    with suppress(DeviceError):
        gpus = device_count(import_cupy()) if device in ("auto", "cuda") else 0
    if count > (most := max(core_count(), TASKS_PER_WORKER * gpus)):
        text = f"`workers` {count} is more than this machine has cores or GPUs for"
        tell(caution("workers", f"{text}, so {most} were started"))
        count = most
    environments = [{"SMRE_THREADS": str(max(thread_count() // count, 1))} for _ in range(count)]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",") if visible else [str(number) for number in range(gpus)]
    for number, environment in enumerate(environments if gpus else ()):
        environment["CUDA_VISIBLE_DEVICES"] = names[number % gpus]
    return environments


def _local_cluster(distributed: Any, environments: list[dict[str, str]]) -> Any:
    local = {"host": "127.0.0.1"}
    worker = local | {
        "nthreads": TASKS_PER_WORKER,
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
    }
    return distributed.SpecCluster(
        scheduler={
            "cls": distributed.Scheduler,
            "options": local | {"port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        },
        workers={
            number: {
                "cls": distributed.Nanny,
                "options": worker | {"env": environment, "preload": [__name__]},
            }
            for number, environment in enumerate(environments)
        },
        silence_logs=logging.CRITICAL,
    )


def dask_setup(worker: Any) -> None:
    """Runs in each local worker. Ctrl-C reaches them too, but is for `smre` to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
