"""Proposers. Each module has `make(name, timeout, retries, **options)`, and imports no other."""
