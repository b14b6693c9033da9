"""The CAN protocol between gateway and pack."""
