"""The paper's safety benchmarks. Every arm really runs, and is judged on what it stored."""
