"""Finds the design in a Pyomo model, and refuses by name whatever the solver could not honour."""

from typing import Any

from ssio_constraints.errors import ModelError
from ssio_model.plugin.design_block import DesignBlock

_TRANSFORM = 'Turn it into linear constraints first, with TransformationFactory("{}").'
REMEDIES = {
    "SOSConstraint": "Write it with binary variables.",
    "Suffix": "It declares special ordered sets: write them with binary variables.",
    "LogicalConstraint": _TRANSFORM.format("core.logical_to_linear"),
    "Disjunct": _TRANSFORM.format("gdp.bigm"),
    "Disjunction": _TRANSFORM.format("gdp.bigm"),
    "Arc": _TRANSFORM.format("network.expand_arcs"),
}
_FAULTS_SHOWN = 10


def design_block(model: Any) -> DesignBlock:
    if not hasattr(model, "block_data_objects") or not model.is_constructed():
        raise ModelError("The solver ssio needs a concrete Pyomo model, or an instance of an abstract one.")
    blocks = [block for block in model.block_data_objects(active=True) if isinstance(block, DesignBlock)]
    if not blocks:
        raise ModelError("The Pyomo model has no active DesignBlock. Add one: m.doe = ssio.DesignBlock(model=model).")
    if len(blocks) > 1:
        names = ", ".join(block.name for block in blocks)
        raise ModelError(f"The solver ssio takes one DesignBlock at a time, but these are all active: {names}.")
    return blocks[0]


def refuse(faults: list[str]) -> None:
    if faults:
        more = [f"and {len(faults) - _FAULTS_SHOWN} more."] if len(faults) > _FAULTS_SHOWN else []
        raise ModelError(
            "\n  ".join(["The solver ssio can't honour this Pyomo model:", *faults[:_FAULTS_SHOWN], *more])
        )
