"""RF switches: transports carry bytes, a codec speaks each dialect, and a switch orders moves."""
