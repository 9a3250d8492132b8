"""What a turn of a loop costs, read from the text of a program that XLA has compiled for a GPU."""

import math
import re
from typing import NamedTuple

import numpy as np

KERNELS = {"fusion", "copy", "custom-call", "sort", "reduce", "scatter"}
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\(([^)]*)\)(.*)")


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: str
    attributes: str

    def called(self, *roles):
        """The names of the computations that it calls in one of these roles."""
        found = re.findall(rf"(?:{'|'.join(roles)})=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(found))

    @property
    def bytes(self):
        arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", self.shape)
        sizes = (
            int(bits or 8) // 8 * math.prod(int(length) for length in lengths.split(",") if length)
            for _, bits, lengths in arrays
        )
        return sum(sizes)


class Cost(NamedTuple):
    kernels: float
    copies: float  # among those
    megabytes: float  # of their operands and results

    def per(self, steps):
        return Cost(*np.divide(self, steps))


class Program:
    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if heading := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
                instructions = self.computations[heading[1]] = []
            elif found := INSTRUCTION.match(line):
                instructions.append(Instruction(*found.groups()))

    def loops(self):
        return [i for part in self.computations.values() for i in part if i.kind == "while"]

    def count(self, kind, computation):
        """The instructions of a kind in a computation and its kernels, but not in its loops."""
        roles = "calls", "branch_computations", "true_computation", "false_computation"
        return sum(
            (i.kind == kind) + sum(self.count(kind, inner) for inner in i.called(*roles))
            for i in self.computations[computation]
        )

    def turn(self, loop):
        """The cost of one turn, with one turn of each loop within, and the costliest branch."""
        if "known_trip_count" in loop.attributes:
            return self.cost(*loop.called("body"))
        parts = map(self.cost, loop.called("body", "condition"))
        return Cost(*np.sum([*parts], axis=0))

    def cost(self, computation):
        instructions = {i.name: i for i in self.computations[computation]}
        total = np.zeros(len(Cost._fields))
        for i in instructions.values():
            if i.kind in KERNELS:
                read = (instructions[name] for name in set(re.findall(r"%([\w.-]+)", i.operands)))
                moved = i.bytes + sum(operand.bytes for operand in read)
                total += Cost(1, i.kind == "copy" or "copy" in i.name, moved / 1e6)
            elif i.kind == "while":
                total += self.turn(i)
            elif i.kind == "conditional":
                branches = i.called("branch_computations", "true_computation", "false_computation")
                total += max(map(self.cost, branches))
        return Cost(*total)
