"""Kills workers and breaks their database, then checks the log against the world."""
