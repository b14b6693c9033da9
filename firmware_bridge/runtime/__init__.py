"""What a real-time process needs round its decisions: ticks, signals and systemd."""
