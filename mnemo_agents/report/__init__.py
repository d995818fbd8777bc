"""Pictures of a log, a policy and a verdict: for notebooks, and as one HTML file."""
