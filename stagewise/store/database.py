"""Connections and transactions, the same on SQLite and PostgreSQL."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, NullPool, create_engine, event, exc, make_url
from sqlalchemy.orm import Session

from stagewise.errors import StoreError

_WAIT_SECONDS = 120
_WRITE_LOCK = 0x5747_5749
"""Any number will do, so long as every writer to a PostgreSQL store takes the same one."""


class Database:
    """`name` is safe to show: it never holds a password."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.url = _url(os.fspath(location) if isinstance(location, os.PathLike | str) else "")
        self.path = (
            Path(self.url.database or "") if self.url.get_backend_name() == "sqlite" else None
        )
        self.name = str(self.path or self.url.set(query={}).render_as_string(hide_password=True))
        options: dict[str, Any] = {"pool_pre_ping": True, "connect_args": {"connect_timeout": 10}}
        if self.path:
            # No connection outlives its transaction, so the file can be copied at any other time.
            options = {"poolclass": NullPool, "connect_args": {"timeout": _WAIT_SECONDS}}
        try:
            self.engine = create_engine(
                self.url, json_serializer=_strict_json, hide_parameters=True, **options
            )
        except ImportError:
            raise StoreError(
                'PostgreSQL needs its driver. Install stagewise with the extra "postgres".'
            ) from None
        if self.path:
            event.listen(self.engine, "connect", _take_over_transactions)

    @contextmanager
    def connection(self, *, write: bool, foreign_keys: bool = True) -> Iterator[Connection]:
        """One transaction. Writers take turns from the start, so no update is ever lost."""
        try:
            with self.engine.connect() as connection:
                if self.path:
                    connection.exec_driver_sql(f"PRAGMA foreign_keys = {int(foreign_keys)}")
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")
                elif write:
                    connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})")
                else:
                    connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
                yield connection
                connection.commit()
        except exc.DBAPIError as error:
            raise self._explained(error.orig or error, write) from None

    @contextmanager
    def session(self, *, write: bool = False) -> Iterator[Session]:
        with self.connection(write=write) as connection, Session(connection) as session:
            yield session
            session.flush()

    def _explained(self, error: BaseException, write: bool) -> StoreError:
        cause = " ".join(str(error).split()).rstrip(".")
        for secret in (self.url.password, *self.url.normalized_query.get("password", ())):
            cause = cause.replace(secret, "***") if secret else cause
        if isinstance(error, sqlite3.Error) and error.sqlite_errorname == "SQLITE_NOTADB":
            return self.not_a_store()
        check = (
            "that its folder exists, its permissions and the free space"
            if self.path
            else "the server and the address"
        )
        saved = " Nothing was saved." * write
        return StoreError(
            f"Cannot {'write to' if write else 'read'} the store {self.name}: {cause}.{saved} "
            f"Check {check}."
        )

    def not_a_store(self) -> StoreError:
        return StoreError(
            f"{self.name} is not a stagewise store, and was left as it is. Name another with --db."
        )


def _url(location: str) -> URL:
    if "://" not in location:
        url = URL.create("sqlite", database=location)
    else:
        try:
            url = make_url(location)
        except (exc.ArgumentError, ValueError):
            url = URL.create("unknown")
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg") and "@" not in (
        url.host or ""
    ):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        # The location is not repeated here, because it may hold a password.
        raise StoreError(
            "A store is a file's path, sqlite:///PATH or postgresql://USER:PASSWORD@HOST/NAME."
        )
    return URL.create("sqlite", database=str(Path(url.database or "").expanduser().absolute()))


def _take_over_transactions(connection: sqlite3.Connection, _: Any) -> None:
    # Left to itself, the driver begins a transaction only at the first write.
    connection.isolation_level = None


def _strict_json(value: Any) -> str:
    return json.dumps(value, allow_nan=False, separators=(",", ":"))
