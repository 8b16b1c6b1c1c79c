"""Workers that outlast a sweep, since starting one takes longer than a test's few small cases."""

import os
from queue import LifoQueue

from bilevel.runtime.worker import Worker
from bilevel.sweeps import solving

IDLE = LifoQueue()
for _ in range(2):
    IDLE.put(Worker())  # its child starts with its first call


class KeptPool:
    def call(self, *arguments, timeout):
        worker = IDLE.get()
        try:
            worker.call(os.chdir, os.getcwd(), timeout=60)
            return worker.call(*arguments, timeout=timeout)
        finally:
            IDLE.put(worker)

    def close(self):
        pass


if __name__ == "__main__":  # as a notebook's PYTHONSTARTUP
    solving.Pool = KeptPool
