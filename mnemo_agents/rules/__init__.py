"""The rules on calls. `base.py` has the protocol, and each kind has one file of its own."""
