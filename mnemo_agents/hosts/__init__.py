"""Translations between a framework and `calls` or `recovery`."""
