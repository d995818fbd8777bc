"""Runs the tools that admission allows, and reports how they ended."""
