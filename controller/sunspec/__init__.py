"""The pack as a SunSpec battery on Modbus TCP, for an energy manager. Only the monitor imports it."""
