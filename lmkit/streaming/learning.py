"""Let the terms learn from a stream. Each pass learns all that does not wait on something else."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from lmkit.data.chunks import Chunk
from lmkit.data.scan.base import READ_ONCE
from lmkit.errors import DataError, FormulaError
from lmkit.formula.environment import Environment
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.formula.parsing.syntax import Call, Node
from lmkit.formula.values import Value, factor_column, is_column
from lmkit.streaming.level_examples import Fact, LevelExamples, first_rows
from lmkit.streaming.passes import Passes


class _UnlearntError(Exception):
    """Ends an evaluation at the first thing that needs all the rows."""

    def __init__(self, node: Node, summarise: Callable[[], Any]) -> None:
        self.node, self.summarise = node, summarise


class _ChunkInterpreter(Interpreter):
    """Sees one chunk, and so can learn only from the merged `summaries` of all."""

    def __init__(
        self, chunk: Chunk, env: Environment, memory: Memory, summaries: Mapping[str, Any]
    ) -> None:
        super().__init__(chunk, env, memory)
        self.chunk, self.summaries = chunk, dict(summaries)

    def unlearnt(self, node: Node) -> _UnlearntError | None:
        """What an expression must learn next, if anything."""
        try:
            self.evaluate(node)
        except _UnlearntError as unlearnt:
            return unlearnt.with_traceback(None)
        return None

    def _learn(
        self, node: Node, compute: Callable[..., Any], summarise: Callable[[], Any] | None
    ) -> Any:
        if node.text in self.summaries:
            return compute(self.summaries.pop(node.text))
        columns = list(filter(is_column, self._operands(node)))
        if not columns:
            return super()._learn(node, compute, summarise)
        if isinstance(node, Call) and node.function in self.env.functions:
            return _row_wise(node, compute())
        raise _UnlearntError(node, summarise or (lambda: self._examples(node, columns)))

    def _operands(self, node: Node) -> list[Value]:
        if isinstance(node, Call):
            return [self._argument(node, argument, None) for argument in node.arguments]
        return [self.evaluate(child) for child in node.children]

    def _examples(self, node: Node, columns: Sequence[Value]) -> LevelExamples:
        facts: dict[Fact, int] = {}
        for at, column in enumerate(columns):
            facts |= first_rows(node.text + " " * at, factor_column(column))
        return LevelExamples.of(self.chunk, facts)


def _row_wise(node: Node, nature: dict[str, Any]) -> dict[str, Any]:
    if not nature.get("row_wise"):
        raise FormulaError(
            "its result depends on all the rows, but a function from env sees only a chunk at a "
            "time. Use functions that remember, such as mean() and scale(), or pass a constant."
        )
    return nature


def learn(nodes: Sequence[Node], passes: Passes, head: Chunk, env: Environment) -> Memory:
    """Everything that the expressions learn from the rows."""
    memory = Memory()
    summaries: dict[str, Any] = {}
    while True:
        interpreter = _ChunkInterpreter(head, env, memory, summaries)
        stops = filter(None, map(interpreter.unlearnt, nodes))
        waiting = {stop.node.text: stop.node for stop in stops}
        if not waiting:
            return memory
        if passes.source._once:
            raise DataError(
                f"'{next(iter(waiting))}' learns from all the rows, which takes a pass of its own, "
                f"but the data can be read only once. {READ_ONCE}"
            )
        summaries = dict(zip(waiting, _summaries(list(waiting.values()), passes, env, memory)))
        for text, node in waiting.items():
            if isinstance(summaries[text], LevelExamples):
                Interpreter(summaries.pop(text).rows, env, memory).evaluate(node)


def _summaries(
    nodes: Sequence[Node], passes: Passes, env: Environment, memory: Memory
) -> tuple[Any, ...]:
    def summarise(chunk: Chunk) -> tuple[Any, ...]:
        interpreter = _ChunkInterpreter(chunk, env, memory, {})
        found = []
        for node in nodes:
            unlearnt = interpreter.unlearnt(node)
            if unlearnt is None or unlearnt.node.text != node.text:
                raise DataError(f"'{node.text}' is not of one kind in every chunk. Simplify it.")
            summary = interpreter._apply(node, unlearnt.summarise)
            found.append(summary.compact() if hasattr(summary, "compact") else summary)
        return tuple(found)

    return passes.fold(summarise)
