"""Run calls in a child process, so that a hang or a crash costs one case and no more.

loky will not do. It has no time limit for one call, one crash fails every call that waits, and it
may not start children inside a Dask worker. A plain subprocess works there, under Jupyter, and in a
script without a main guard.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import IO, Any

import cloudpickle  # it can send a class that was defined in a notebook

from bilevel.solvers.status import MACHINE

_IMPORTS = "a new Python process must be able to import bilevel and your assets' modules"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_SERVE = "import sys; sys.path[:] = sys.argv[1:]; import bilevel.runtime.worker as w; w.serve()"


def _cached(function: Callable, settings: dict) -> Callable:
    return lru_cache(**settings)(function)


def _reduce_cached(wrapper: Any) -> Any:
    """How to pickle a function under `functools.cache`: whole, if no import could find it."""
    if wrapper.__module__ != "__main__" and "<locals>" not in wrapper.__qualname__:
        return wrapper.__qualname__
    return _cached, (wrapper.__wrapped__, wrapper.cache_parameters())


cloudpickle.Pickler.dispatch_table[type(lru_cache(abs))] = _reduce_cached


class Lost(Exception):
    """The call gave no answer. `status` is timed_out, crashed or failed."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Worker:
    """One child, kept between calls so that its caches last, and replaced when it dies."""

    def __init__(self) -> None:
        self._child: subprocess.Popen | None = None
        self._closed = False
        self._last_words: deque[str] = deque()  # on its stderr

    def call(self, function: Callable, *arguments: Any, timeout: float) -> Any:
        if self._closed:
            raise Lost("crashed", "the worker was stopped")
        if self._child is None or self._child.poll() is not None:
            self._discard()
            self._start()
        child, expired, started = self._child, threading.Event(), False
        if self._closed:  # while it started
            self.close()
        assert child and child.stdin and child.stdout

        def expire() -> None:
            expired.set()
            child.kill()

        alarm = threading.Timer(min(timeout, threading.TIMEOUT_MAX), expire)
        try:
            pickle.dump(cloudpickle.dumps((function, arguments)), child.stdin)
            child.stdin.flush()
            started = _next_message(child.stdout)  # its imports are done, so the clock starts
            alarm.start()
            succeeded, answer = _next_message(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self._discard()
            if expired.is_set():
                raise Lost("timed_out", f"stopped after {timeout:g} s; raise the timeout") from None
            if not started and self._last_words:
                why = f"its process could not start or read the case ({self._last_words[-1]})"
                raise Lost("failed", f"{MACHINE}: {why}; {_IMPORTS}") from None
            raise Lost("crashed", f"its process died with code {child.returncode}") from None
        finally:
            alarm.cancel()
        if expired.is_set():
            self._discard()
        if not succeeded:
            raise Lost("failed", answer)
        return answer

    def _start(self) -> None:
        self._child = child = subprocess.Popen(
            [sys.executable, "-c", _SERVE, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            # Ctrl-C is the parent's to handle. The second is how Windows says so.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._last_words = deque(maxlen=1)
        lines = (line.decode(errors="replace").strip()[-300:] for line in child.stderr or ())
        self._listener = threading.Thread(target=self._last_words.extend, args=[lines], daemon=True)
        self._listener.start()

    def close(self) -> None:
        """Stop the child, from any thread. A call under way ends as crashed."""
        self._closed = True
        if child := self._child:
            child.kill()

    def _discard(self) -> None:
        if self._child:
            self._child.kill()
            self._listener.join(timeout=5)
            with suppress(OSError), self._child:  # closes its pipes, and waits
                pass
        self._child = None

    def __del__(self) -> None:
        if sys.is_finalizing():  # the listener is frozen, and closing its pipe would abort Python
            self.close()
        else:
            self._discard()


class Pool:
    """A worker for each thread that calls, until the pool is closed."""

    def __init__(self) -> None:
        self._workers: dict[int, Worker] = {}
        self._closed = False

    def call(self, function: Callable, *arguments: Any, timeout: float) -> Any:
        worker = self._workers.setdefault(threading.get_ident(), Worker())
        if self._closed:
            worker.close()
        return worker.call(function, *arguments, timeout=timeout)

    def close(self) -> None:
        self._closed = True
        while self._workers:
            self._workers.popitem()[1].close()


def _next_message(pipe: IO[bytes]) -> Any:
    while (message := pickle.load(pipe)) is None:  # a heartbeat
        pass
    return message


def serve() -> None:
    """Answer a parent's calls. Only this thread reads stdin, or Windows would deadlock."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a solver prints must not reach the pipe
    writing, busy = threading.Lock(), threading.Event()

    def send(message: object) -> None:
        data = pickle.dumps(message)
        with writing:
            try:
                answers.write(data)
                answers.flush()
            except OSError:
                os._exit(0)  # the parent is gone, so stop even in mid-solve

    def beat() -> None:
        while busy.wait():
            time.sleep(1)
            send(None)

    threading.Thread(target=beat, daemon=True).start()
    while True:
        try:
            function, arguments = pickle.loads(pickle.load(sys.stdin.buffer))
        except EOFError:
            return
        send("started")
        busy.set()
        try:
            send((True, function(*arguments)))
        except Exception as error:
            send((False, f"{type(error).__name__}: {error}"))
        busy.clear()
