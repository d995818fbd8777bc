"""The SQL store, on SQLite or PostgreSQL. All of the library's SQL is here.

The rest of the library uses `store.Store` and `reader.Reader`, and users read through `log.Log`.
Only `writer` changes what is true, and only `commit.py` imports it.

- Connections and transactions: `engines`, `database`, `session`, `sqlite`, `postgres`.
- The format: `schema`, `rows`, `migrations`, and `verify`, which checks it.
- The tables beside the log: `agenda` and `leases` for workers, `threads`, `escalations`, `totals`.
- What people read: `log`, `excerpts`.
"""
