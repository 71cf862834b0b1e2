"""Pictures. They are drawn on Figure objects, so no display or global backend is involved."""
