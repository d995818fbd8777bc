"""The life of one tool call, for any framework. `path.py` has its stages in order."""
