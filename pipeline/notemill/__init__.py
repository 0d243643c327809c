"""Labelled audio for music transcription."""
