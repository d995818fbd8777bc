import json
from dataclasses import dataclass


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def complaint(self):
        """The one line that a user's mistake gets."""
        assert (self.status, self.out) == (2, "")
        (line,) = self.err.splitlines()
        return line
