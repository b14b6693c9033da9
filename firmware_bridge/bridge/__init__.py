"""The pack node on a Linux board: GPIO lines to the switches, a bought BMS and a converter on CAN."""
