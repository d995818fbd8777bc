"""Seeded machine breakdowns, repaired three ways through the real gate."""
