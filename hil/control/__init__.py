"""The two stages and tracking, on any front end: hardware, mock and replay look alike here."""
