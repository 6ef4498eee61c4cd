"""Cells that are the same for all the runs of a given block. A register of each run says which block it is in."""

from ssio_model.kernels.c_types import inlined, kernel
from ssio_model.kernels.cooling.arrays import VACANT, Backup, Blocks, Cells, Design, Program, Trial
from ssio_model.kernels.cooling.draws import below, drawn_value, nearest_value, uniform
from ssio_model.kernels.cooling.evaluation import recompute
from ssio_model.kernels.cooling.joint_targets import aim_at_itself


@kernel
def aim_shared(cells: Cells, blocks: Blocks, design: Design, trial: Trial, backup: Backup, fine: float) -> int:
    """One block gets a new value, or two trade theirs. Returns how many runs that changes."""
    one = below(trial, len(design.experiments))
    other = below(trial, len(design.experiments))
    if design.experiments[one] == VACANT or design.experiments[other] == VACANT:
        return 0
    choice = below(trial, len(blocks.shared))
    cell, label = blocks.shared[choice, 0], blocks.shared[choice, 1]
    before = design.registers[one, cell]
    value = design.registers[other, cell]
    if value == before or uniform(trial) < 0.5:
        other = one
        value = drawn_value(cells, trial, design.experiments[one], cell, before, fine)
    runs: int = 0
    for slot in range(len(design.experiments) if value != before else 0):
        is_first = design.registers[slot, label] == design.registers[one, label]
        is_second = design.registers[slot, label] == design.registers[other, label]
        if design.experiments[slot] != VACANT and (is_first or is_second):
            aim_at_itself(design, backup, runs, slot)
            backup.targets[runs, cell] = value if is_first else before
            runs += 1
    return runs


@inlined
def join_blocks(program: Program, cells: Cells, blocks: Blocks, design: Design, trial: Trial, slot: int) -> None:
    """A trial that is another experiment takes the values of any run that is already in its blocks."""
    if trial.experiment == VACANT or trial.experiment == design.experiments[slot]:
        return
    for choice in range(len(blocks.shared)):
        cell, label = blocks.shared[choice, 0], blocks.shared[choice, 1]
        value = nearest_value(cells, trial.experiment, cell, trial.registers[cell])
        for other in range(len(design.experiments)):
            if design.experiments[other] != VACANT and design.registers[other, label] == trial.registers[label]:
                value = design.registers[other, cell]
                break
        trial.registers[cell] = value
        recompute(program, cell, trial.registers)
