"""`papermill --engine encrypted`: a kernel with plain TCP sockets warns about them as it starts."""

from typing import Any

import zmq
from jupyter_client.manager import AsyncKernelManager
from papermill.engines import NBClientEngine
from traitlets.config import Config


class _Manager(AsyncKernelManager):
    async def _async_interrupt_kernel(self) -> None:
        """A manager interrupts its kernel before each shutdown, and an idle kernel may complain."""


class EncryptedEngine(NBClientEngine):
    @classmethod
    def execute_managed_notebook(cls, *arguments: Any, **settings: Any) -> Any:
        policy = {"transport_encryption": "auto"} if zmq.has("curve") else {}
        config = Config(KernelManager=Config(policy))
        return super().execute_managed_notebook(
            *arguments, config=config, kernel_manager_class=_Manager, **settings
        )
