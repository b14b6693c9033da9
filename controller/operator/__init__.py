"""The operator interface: msgpack messages over one ZeroMQ socket."""
