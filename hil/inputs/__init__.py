"""What a simulation starts from: the demand and the cells."""
