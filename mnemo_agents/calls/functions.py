"""Runs a plain function as a call's tool."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any

from mnemo_agents.calls.host import Parsed, Signature
from mnemo_agents.calls.parameters import Parameters
from mnemo_agents.calls.surroundings import Surroundings
from mnemo_agents.calls.values import Returned, keep_value
from mnemo_agents.effects.outcome import ToolOutcome
from mnemo_agents.model.codec import show
from mnemo_agents.model.data import MAX_SIZE, Data, sketch
from mnemo_agents.model.errors import MnemoError


class FunctionRunner:
    """Runs a function for one call."""

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Parameters,
        signature: Signature,
        surroundings: Surroundings,
        *,
        is_async: bool,
    ) -> None:
        self.signature = signature
        self.is_async = is_async
        self._function = function
        self._parameters = parameters
        self._surroundings = surroundings

    def parse(self, given: Data) -> Parsed:
        return self._parameters.parse(given)

    def run(self, parsed: Parsed) -> ToolOutcome:
        args, kwargs = self._parameters.spread(parsed.values)
        with self._surroundings.watching_for_models() as saw_a_model:
            try:
                outcome = self._after_returning(self._function(*args, **kwargs))
            except BaseException as error:
                outcome = self._surroundings.outcome_of_error(error)
        return self._completed(outcome, saw_a_model())

    async def arun(self, parsed: Parsed) -> ToolOutcome:
        args, kwargs = self._parameters.spread(parsed.values)
        with self._surroundings.watching_for_models() as saw_a_model:
            try:
                outcome = self._after_returning(await self._function(*args, **kwargs))
            except BaseException as error:
                outcome = self._surroundings.outcome_of_error(error)
        return self._completed(outcome, saw_a_model())

    def _after_returning(self, value: object) -> ToolOutcome:
        is_generator = inspect.isgenerator(value) or inspect.isasyncgen(value)
        if is_generator or isinstance(value, Awaitable):
            if inspect.iscoroutine(value):
                value.close()
            raise MnemoError(
                f"{self.signature.name} returned a {type(value).__name__}, so it would act "
                "after the gate had logged it as done. Gate the function that does the work."
            )
        text = value if isinstance(value, str) else show(sketch(value), MAX_SIZE)
        return ToolOutcome("done", value, text, output=Returned(value))

    def _completed(self, outcome: ToolOutcome, by_model: bool) -> ToolOutcome:
        returned = outcome.output if isinstance(outcome.output, Returned) else None
        keep = partial(keep_value, returned, outcome.raised, codec=self._surroundings.codec)
        return replace(outcome, keep=keep, by_model=by_model)
