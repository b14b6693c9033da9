"""One self-contained HTML page from a trace, a recording, a study or a benchmark."""
