"""The one class that needs `distributed` in order to be defined. It loads on first use."""

from typing import Any

from distributed import WorkerPlugin


class Holder(WorkerPlugin):  # type: ignore[misc]
    """Keeps a parcel on every worker, present and future."""

    def __init__(self, parcel: Any) -> None:
        self.parcel = parcel
