"""Real C37.118.2 servers for any `Device`."""
