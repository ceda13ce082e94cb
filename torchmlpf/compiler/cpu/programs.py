"""Compiles a graph to a *program*: machine code for a block of items, as `block` describes it."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from ...errors import NotFusable
from ...recent import Recent
from ..graph import BY_ITEM, FOREIGN, Value, ancestry
from .block import LANES, BlockGraph
from .llvm import Outputs, Totals, Writer

_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Program:
    """A program is machine code at `address`, which stays valid as long as this object lives.

    Attributes:
        size: the number of operations for each item.
        reads: the numbers of the arrays from which the program reads.
        results: what the function gave, if the program was traced from one.
    """

    address: int
    size: int
    reads: frozenset[int]
    owner: Any
    results: Sequence[Value]


_COMPILED = Recent()


def build(
    graph: BlockGraph,
    outputs: Outputs,
    totals: Totals | None = None,
    lanes: int = LANES,
    then: Program | None = None,
    results: Sequence[Value] = (),
) -> Program:
    """Compile `graph`. `outputs` are keyed by array and row, and `totals` by scalar slot.

    Args:
        then: a program that this one ends by calling, with its own arguments.
    """
    totals = totals or {}
    wanted = [*outputs.values(), *(node for _, node in totals.values())]
    nodes = ancestry(wanted, lambda node: (*node.args, graph.following.get(node.index, node)))
    if any(node.detail is FOREIGN for node in nodes):
        raise NotFusable("one particle's result depends on other particles")
    text = Writer(graph, lanes).function(nodes, outputs, totals, then.address if then else None)
    tables = {node.detail: graph.tables[node.detail] for node in nodes if node.op == "lookup"}
    # The text is the key, so a changed constant in a model can never meet stale code.
    with _LOCK:
        address, owner = _COMPILED.get(text) or _machine_code(text, tables)
        _COMPILED.put(text, (address, owner))
    reads = frozenset(node.detail[0] for node in nodes if node.op == "element")
    size = sum(node.varies == BY_ITEM for node in nodes)
    if then is not None:
        return Program(address, size + then.size, reads | then.reads, (owner, then), results)
    return Program(address, size, reads, owner, results)


def _machine_code(text: str, tables: dict[str, np.ndarray]) -> tuple[int, Any]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    for name, table in tables.items():
        engine.add_global_mapping(module.get_global_variable(name), table.ctypes.data)
    engine.finalize_object()
    return engine.get_function_address("block"), (engine, tables)
