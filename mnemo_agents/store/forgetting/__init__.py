"""Erasure and pruning: the only code that changes or removes a row of the log.

    subject.py    finds all that is one subject's          blanking.py   erases that
    aged.py       finds the verdicts that may be pruned    dropping.py   drops them

Both leave in tombstones what the rules still need (`remains.py`), and a record in the log, against
which `verify` checks what is missing (`accounts.py`). `scrubbing.py` then clears an SQLite file.
Their transactions run alone, so nothing here takes a lock by name.
"""
