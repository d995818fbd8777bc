"""The gate for workflow engines. They orchestrate, and hold no truth."""
