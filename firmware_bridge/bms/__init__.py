"""Other makers' equipment, through its DBC: measurements from a BMS, and the set-point to a converter."""
