"""Each kind of executor behind one interface, which sends the work itself once to a worker."""

import contextlib
import functools
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any

import torch

from torch_snm.runtime import internals
from torch_snm.runtime.warning import warn


class _DefaultDtype:
    """Torch's default dtype belongs to the process, so a worker's threads must agree on it."""

    turn = threading.Condition()
    users, own = 0, torch.float32

    @classmethod
    @contextlib.contextmanager
    def set_to(cls, dtype: torch.dtype) -> Iterator[None]:
        with cls.turn:
            cls.turn.wait_for(lambda: not cls.users or torch.get_default_dtype() == dtype)
            if not cls.users:
                cls.own = torch.get_default_dtype()
                torch.set_default_dtype(dtype)
            cls.users += 1
        try:
            yield
        finally:
            with cls.turn:
                cls.users -= 1
                if not cls.users:
                    torch.set_default_dtype(cls.own)
                    cls.turn.notify_all()


class _Work:
    """A function, with the default dtype of the process that wrote it."""

    def __init__(self, function: Callable) -> None:
        self.function, self.dtype = function, torch.get_default_dtype()

    def run(self, part: Any) -> Any:
        with _DefaultDtype.set_to(self.dtype):
            return self.function(part)


class Workers:
    """Any ``concurrent.futures`` executor, applying ``function`` to one part at a time."""

    def __init__(self, executor: Any, function: Callable) -> None:
        self.executor, self.work = executor, _Work(function)

    def count(self) -> int:
        """How many parts can run at once just now."""
        return internals.pool_size(self.executor) or max(32, os.cpu_count() or 1)

    def submit(self, part: Any) -> Any:
        """A future of the result."""
        return self.executor.submit(self.work.run, part)

    def finished(self, running: list) -> set:
        """Wait for one of the futures. Returns all that are done, which may be none."""
        return futures.wait(running, return_when=futures.FIRST_COMPLETED).done

    def died(self, error: BaseException) -> bool:
        """Whether ``error`` means the death of a worker, and not a fault in the function."""
        killed = getattr(sys.modules.get("distributed"), "KilledWorker", futures.BrokenExecutor)
        return isinstance(error, (futures.BrokenExecutor, killed))

    def recover(self, error: BaseException) -> bool:
        """Get ready to go on after a death. Returns whether that is possible."""
        return not isinstance(error, futures.BrokenExecutor)

    def close(self) -> None:
        """Free what was made here. The executor is the caller's, and stays open."""


@functools.lru_cache(maxsize=1)
def _read(path: Path) -> _Work:
    return pickle.loads(path.read_bytes())


def _run_from_file(path: Path, part: Any) -> Any:
    return _read(path).run(part)


class _Pool(Workers):
    """A process pool. Its workers are on this machine, so each reads the work from a file."""

    def __init__(self, executor: futures.ProcessPoolExecutor, function: Callable) -> None:
        super().__init__(executor, function)
        try:
            content = pickle.dumps(self.work)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"A process pool cannot receive this model ({error}). Define it at the top level "
                "of a module, or use Dask, which can send lambdas and closures."
            ) from error
        self.given, self.folder = executor, tempfile.TemporaryDirectory(prefix="torch_snm")
        self.path = Path(self.folder.name) / "work"
        self.path.write_bytes(content)

    def submit(self, part: Any) -> Any:
        return self.executor.submit(_run_from_file, self.path, part)

    def recover(self, error: BaseException) -> bool:
        broken = self.executor
        if broken is self.given:
            warn(
                "A worker died and broke the process pool. This call goes on in a pool of its "
                "own; make a new one for later calls.",
                RuntimeWarning,
            )
        else:
            broken.shutdown()
        self.executor = internals.pool_like(broken)
        # A pool that cannot start would otherwise put the blame on each part in turn.
        return self.executor.submit(int).exception() is None

    def close(self) -> None:
        if self.executor is not self.given:
            self.executor.shutdown(cancel_futures=True)
        self.folder.cleanup()


def _unchanged(work: _Work) -> _Work:
    return work


class _Cluster(Workers):
    """A Dask client. The work is the result of a task, which workers fetch once and keep."""

    def __init__(self, executor: Any, function: Callable) -> None:
        super().__init__(executor, function)
        self.shared = self._send(_unchanged, self.work)

    def _send(self, *task: Any) -> Any:
        import dask

        # Dask's warning about size advises scattering, but scattered data die with their worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self.executor.submit(*task, pure=False)

    def count(self) -> int:
        return max(1, sum(self.executor.nthreads().values()))

    def submit(self, part: Any) -> Any:
        return self._send(_Work.run, self.shared, part)

    def finished(self, running: list) -> set:
        import distributed

        # Coming up now and then lets workers that have just joined be given parts.
        with contextlib.suppress(TimeoutError, futures.CancelledError):
            distributed.wait(running, timeout=1, return_when="FIRST_COMPLETED")
        return {future for future in running if future.done()}

    def recover(self, error: BaseException) -> bool:
        if self.shared.status == "error":
            self.shared = self._send(_unchanged, self.work)
        return True

    def close(self) -> None:
        self.shared.release()


def workers_of(executor: Any, function: Callable) -> Workers:
    """``executor``, ready to apply ``function``."""
    if isinstance(executor, futures.ProcessPoolExecutor):
        return _Pool(executor, function)
    return (_Cluster if hasattr(executor, "get_executor") else Workers)(executor, function)
