"""What each market asks for: its baseline `presets`, its `qualification` test and its `capacity` payments."""
