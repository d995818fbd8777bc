"""Sends recorded conversations through the gate, to show what a policy would have stopped."""
