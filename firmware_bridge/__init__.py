"""The pack's side: CAN protocol, interlocks, switch drivers and the C node."""
