"""The control step: from a measured state and a request to a checked plan."""
