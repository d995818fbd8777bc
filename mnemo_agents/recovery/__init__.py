"""Watchers and bounded repair. They only propose."""
