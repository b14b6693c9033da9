"""The paper's comparisons, and the study that repeats its evaluation."""
