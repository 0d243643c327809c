"""Audio, MIDI and label files."""
