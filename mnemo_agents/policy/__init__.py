"""The constraint set: machines, requirements, rules and tool bindings."""
