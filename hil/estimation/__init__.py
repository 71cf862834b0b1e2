"""From readings to a bearing. No I/O, and no device library."""
