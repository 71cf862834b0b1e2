"""The devices' wire protocols, served on loopback and ptys, with the mock scene behind them."""
