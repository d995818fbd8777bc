"""Replies from a file: `recorded:FILE#PROPOSER`."""

from pathlib import Path

from mnemo_agents import MnemoError
from mnemo_agents.pilot import Prompt, Proposer, Reply, read_replies


def make(name: str, timeout: float, retries: int) -> Proposer:
    path, _, label = name.partition(":")[2].partition("#")
    replies = read_replies(Path(path))
    labels = sorted({proposer for proposer, _, _ in replies})
    label = label or (labels[0] if len(labels) == 1 else "")
    if label not in labels:
        raise MnemoError(f"Write recorded:{path}#NAME, with one of: {', '.join(labels)}.")

    def propose(prompt: Prompt) -> Reply:
        missing = Reply(f"{path} has no reply for this episode and round.", "error")
        return replies.get((label, prompt.episode_id, prompt.round), missing)

    propose.is_free = True  # type: ignore[attr-defined]
    return propose
