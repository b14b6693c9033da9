"""Each cell's charge and capacity, which no BMS reports for a string with bypassed cells."""
