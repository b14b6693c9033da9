"""The flight recorder: each step's inputs and decision, so that it can be explained and recomputed."""

from controller.recorder.reader import Recording, Segment, read_steps
from controller.recorder.recorder import Recorder
from controller.recorder.records import RecordedStep

__all__ = ["RecordedStep", "Recorder", "Recording", "Segment", "read_steps"]
