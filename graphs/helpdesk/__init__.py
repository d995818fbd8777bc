"""The shop behind the pilot scenario `retail-agent`. Run it with `mnemo pilot retail-agent`.

It has four tools and makes up its own orders, so it needs no data and fits a small model.
`shop.py` has the tools and their policy, and `pilot.py` has the tasks and their checker.

The package `retail` is another shop. That one is τ-bench's, needs τ-bench's data, and is for
`mnemo replay`. The two share no code.
"""
