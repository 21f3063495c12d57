"""Signal sources: the links to them, the SCPI conversation, and a driver for each dialect."""
