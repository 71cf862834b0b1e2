"""From dwells to readings. `detector.py` states the model, and is the way in."""
