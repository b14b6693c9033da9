"""The gateway as a service: the real-time loop, and the bus, sockets and files round it."""
