"""How long the gateway's steps take on this machine. Needs none of the extras."""
