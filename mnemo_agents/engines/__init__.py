"""The gate for workflow engines: Temporal and Cadence over one set of activities, and Argo.

An engine orchestrates, and holds no truth. Each activity starts from the store.
"""
