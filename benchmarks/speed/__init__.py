"""Speed beside the peers. Each figure is a ratio of arms that take turns in one run."""
