from controller.cli.init import PRESETS
from firmware_bridge.config.cell import read_cell_file

LFP, NMC, NCA = (read_cell_file(PRESETS[name]).cell for name in ("lfp", "nmc", "nca"))
