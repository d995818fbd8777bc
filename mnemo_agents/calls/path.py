"""The life of one tool call, in order."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mnemo_agents.calls import approval, outcome, replies, secrets
from mnemo_agents.calls.admission import admit, admit_latest_try
from mnemo_agents.calls.arguments import Arguments, Signature, unrunnable
from mnemo_agents.calls.host import CallPosition, Conversation, Reply, Runner
from mnemo_agents.commit import Committer
from mnemo_agents.effects.runner import run_effect
from mnemo_agents.model.verdict import Reason


def run_call(
    committer: Committer,
    signature: Signature,
    given: Mapping[str, Any],
    site: CallPosition,
    runner: Runner,
    conversation: Conversation,
) -> Reply:
    """If the answer's verdict is escalated, the host asks a person and sends the call again."""
    # 1. Arguments: validated once, so that the rules judge what the tool will get.
    site = replace(site, earlier_secrets=secrets.recall(committer, site.turn))
    arguments = Arguments(signature, site, runner, given)

    # 2. Approval: what a person has said since this call was last here.
    review = approval.review(committer, arguments, conversation.decisions())

    # 3. Admission: judge, log and claim the effect, in one commit.
    arguments, admission = admit_latest_try(committer, review.arguments, conversation)
    if (verdict := admission.verdict).outcome == "escalated" and (
        given_already := review.approval_of(verdict) or conversation.approval_of(verdict)
    ):
        approval.stands(committer, given_already, "approved")
        admission = admit(committer, arguments.call, conversation)
    verdict, claim = admission.verdict, admission.claim
    if verdict.outcome == "admitted":
        secrets.remember(committer, arguments.call)

    if verdict.outcome != "admitted":
        answer = review.response(verdict) or replies.refusal(committer, verdict)
    elif claim is not None:
        # 4 and 5. Run the tool, and commit its outcome.
        ended = run_effect(committer, claim, partial(outcome.attempt, arguments, claim.effect))
        if ended.ending == "done":
            outcome.read_back(committer, claim)
        elif ended.ending == "failed":
            conversation.failures.add(claim.effect.id)
        answer = replies.of_write(verdict, claim.effect, ended)
    elif admission.effect is not None:
        # It has run before, or is in doubt, so the log answers.
        answer = replies.of_effect(verdict, admission.effect, admission.kept)
    else:
        ended = outcome.read(committer, arguments, admission)
        if ended.ending == "failed" and committer.constraints().is_limited(signature.name):
            conversation.failures.add(verdict.id)
        answer = replies.of_read(verdict, ended)

    # 6. Answer.
    return review.noted_in(answer)


def refuse_call(
    committer: Committer,
    site: CallPosition,
    why: Reason,
    secret: frozenset[str],
    caller: Conversation,
) -> Reply:
    """Log and answer a call that names no tool, or cannot be parsed."""
    call = unrunnable(site, why, committer.constraints().secret_names | secret)
    return replies.refusal(committer, admit(committer, call, caller).verdict)
