"""The simulated pack: true cells and switches behind the same node that runs on a rig."""

from hil.plant.defects import Defects
from hil.plant.operation import Operation
from hil.plant.pack import SimulatedPack
from hil.plant.plant import NodeFactory, Plant
from hil.plant.watch import Violation

__all__ = ["Defects", "NodeFactory", "Operation", "Plant", "SimulatedPack", "Violation"]
