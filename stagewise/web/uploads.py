"""Files that were uploaded and not yet saved, kept so that an error does not lose them."""

import secrets
import threading
from typing import NamedTuple

from stagewise.tables.raw_cells import MOST_BYTES

_MOST_KEPT = 200
_MOST_BYTES_KEPT = 4 * MOST_BYTES


class Upload(NamedTuple):
    content: bytes
    name: str


class Uploads:
    """In memory only. The oldest make room for the newest."""

    def __init__(self) -> None:
        self._kept: dict[str, Upload] = {}
        self._lock = threading.Lock()

    def keep(self, upload: Upload) -> str:
        with self._lock:
            self._kept[ticket := secrets.token_hex()] = upload
            while len(self._kept) > _MOST_KEPT or self._size() > _MOST_BYTES_KEPT:
                del self._kept[next(iter(self._kept))]
            return ticket

    def get(self, ticket: str) -> Upload | None:
        return self._kept.get(ticket)

    def _size(self) -> int:
        return sum(len(upload.content) for upload in self._kept.values())
