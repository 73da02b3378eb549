"""How a setting is declared and checked, and the settings that all features share."""
