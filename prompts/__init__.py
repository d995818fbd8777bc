"""Prompt packs. A released version never changes: a new wording is a new folder."""
