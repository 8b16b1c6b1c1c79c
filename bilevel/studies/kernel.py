"""`papermill --engine encrypted`: a kernel with plain TCP sockets warns about them as it starts."""

from typing import Any

import zmq
from papermill.engines import NBClientEngine
from traitlets.config import Config


class EncryptedEngine(NBClientEngine):
    @classmethod
    def execute_managed_notebook(cls, *arguments: Any, **settings: Any) -> Any:
        policy = {"transport_encryption": "auto"} if zmq.has("curve") else {}
        config = Config(KernelManager=Config(policy))
        return super().execute_managed_notebook(*arguments, config=config, **settings)
