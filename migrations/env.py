"""Alembic's entry point. The store passes in its connection, already inside a transaction."""

from alembic import context

from stagewise.store.schema import Base

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=Base.metadata,
    render_as_batch=True,
    transactional_ddl=True,
)
with context.begin_transaction():
    context.run_migrations()
