"""Pictures of results. They are drawn on Figure objects, so no display is involved."""
